"""What the methods share: a cell's data, families, correlations, cross-products. NumPy and SciPy only."""
