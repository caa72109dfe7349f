"""The release."""

__version__ = "1.2.0"
