"""The stages of a job, as plain functions over an engine: plan, cut, solve, refine, combine."""
