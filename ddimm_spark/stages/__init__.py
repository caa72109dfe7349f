"""The stages of a job, as plain functions over an engine. `fit` calls them in order."""
