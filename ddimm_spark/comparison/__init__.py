"""Several fits, margins or means in one table, for the screen or for a paper.

`columns` gathers each one's figures, `layout` sets them in rows, and `markup`, `spreadsheet` and `word` write those.
"""
