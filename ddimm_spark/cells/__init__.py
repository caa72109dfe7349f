"""From responses to cells: cutting batches into pieces, and putting each cell's pieces together."""
