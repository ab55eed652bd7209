"""Post-processing of arrays and files with DenseCRF: what `crflayers refine` and `crflayers tune` do."""
