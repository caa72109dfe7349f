"""The result object, the stored run, the text summary, the plots and the report."""
