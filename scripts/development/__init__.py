"""Checks, builds and pictures for those who work on the package."""
