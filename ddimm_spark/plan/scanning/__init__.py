"""The one look at the data that a plan is made from."""
