"""The shortcut for Gaussian GEE: cross-products stand in for the responses."""
