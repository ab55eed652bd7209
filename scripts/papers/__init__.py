"""The five papers' experiments, as far as their data are at hand."""
