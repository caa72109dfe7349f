"""Formulas: parsing and checking them, learning their levels and knots, and encoding responses."""
