"""The engines that run on Spark: `classic` on RDDs, and `connect` on DataFrames alone. `remote` is what they share."""
