"""Questions about blocks and groups, answered from the stored moments."""
