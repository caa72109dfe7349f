"""Questions that the stored moments answer: about blocks and groups, and about whole curves."""
