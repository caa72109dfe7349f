"""Curves over time, with bands that hold at all times at once.

The coefficients' curves are `fitted`, and the adjusted `means` follow from them. Their `bands` take the wider of two
answers: that for `gaussian` errors, and that from `resampling` the subjects by their `shares` of the information.
"""
