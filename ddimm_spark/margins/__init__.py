"""Adjusted means and average effects.

A `question` sets a variable to each of its levels, or asks for its `slopes`. One pass `averages` the fitted means, and
the delta method gives their errors. For a `population`, each subject's part in the average joins its influence.
`answer` calls them in order.
"""
