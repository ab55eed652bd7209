"""Hydra configuration groups. Installed as `crflayers.configs`."""
