"""Random fields on any graph, and their file formats."""
