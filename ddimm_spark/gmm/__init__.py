"""Cell summaries, their combination, and tests. NumPy and SciPy only."""
