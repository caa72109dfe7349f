"""Several fits, margins or means in one table, for the screen or for a paper.

`columns` gathers each one's figures. `writing` has `layout` set them in rows, and then `markup`, `spreadsheet` or
`word` make the format that was asked for.
"""
