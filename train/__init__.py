"""Training and evaluation with Lightning and Hydra. Installed as `crflayers.train`."""
