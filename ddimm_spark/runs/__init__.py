"""A run on disk: its format, migrations, drafts and scores."""
