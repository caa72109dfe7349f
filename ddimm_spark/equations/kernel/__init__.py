"""The compiled kernel. Each of its functions has a twin in NumPy, which defines it and runs where it cannot."""
