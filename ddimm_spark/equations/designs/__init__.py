"""Products with a design matrix, which need not be written out."""
