"""Newton's method, for one cell or for the sum of all. It knows no model and no data. NumPy only."""
