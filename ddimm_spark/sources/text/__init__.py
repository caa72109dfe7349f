"""Delimited text: finding its header and its rows, and parsing it."""
