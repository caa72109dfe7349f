"""What one look at the data decides: levels, the clock, blocks, groups and limits."""
