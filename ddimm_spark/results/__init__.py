"""`Result`, and what it hands out: estimates, partitions and tables."""
