"""The text summary, the plots and the report. They take tables, and know nothing of how those were made."""
