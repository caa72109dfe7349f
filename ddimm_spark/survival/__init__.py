"""Time to an event, as a binary outcome in each interval that a subject enters: pooled logistic regression.

The plan sees the `intervals` of each row. Cells keep only the rows, which are `spells`, and the `model`'s `equations`
unfold a few subjects' at a time. `follow_up` counts events and person-time, and `risks` turns hazards into risks.
"""
