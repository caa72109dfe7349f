"""From a path to its files: listing them, telling data from notes, and reading several formats as one table."""
