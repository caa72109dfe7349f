"""What a cell emits, and a group's cells side by side."""
