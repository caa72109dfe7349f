"""The combination of the cells' summaries. NumPy and SciPy only.

A cell's `evaluation` becomes its `summary` by `profiling`. Then read `sums` (the reducer), `estimator` (the GMM step)
and `choice`; `combination` calls them in order.
"""
