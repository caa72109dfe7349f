"""From influences to errors, intervals and tests. NumPy and SciPy only.

An estimate of anything is a value with one influence for each independent subject. `influence` finds those of the
coefficients, `designs` adds any influences up to a covariance, and `estimate` gives contrasts and joint tests of the
result. `freedom` has the rule for degrees of freedom, and `combination` calls them all in order for a fit. The sandwich
itself is formed in `Influences.sums`.
"""
