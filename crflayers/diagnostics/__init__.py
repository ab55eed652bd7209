"""Checks and times a back end on the machine at hand, for `crflayers check`."""
