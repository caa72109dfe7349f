"""Weights that are estimated, for a treatment and for dropout.

Each is one over a chance, which a logistic regression gives: `treatment` and `dropout` define the two. The `model`
wraps a GEE in them, and its `equations` stack theirs beside its own, so that the errors allow for their estimation.
`findings` takes a last look at the weights, for the summary and the balance.
"""
