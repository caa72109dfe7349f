"""Combining: the cells' summaries, and the GMM step. NumPy and SciPy only.

A `cell_output` becomes its `summary` by `profiling`. Then read `sums` (the reducer), `estimator` (the GMM step)
and `rules`. With --cluster, what is called a subject from `cell_output` on is a whole cluster.
"""
