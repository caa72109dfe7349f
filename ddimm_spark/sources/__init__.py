"""From a path or a table to Arrow batches."""
