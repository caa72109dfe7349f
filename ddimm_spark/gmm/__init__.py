"""The combination of the cells' summaries. NumPy and SciPy only.

Read `sums` (the reducer), `estimator` (the GMM step) and `rules`; `combination` calls them in order.
"""
