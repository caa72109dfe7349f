"""Engines schedule plain functions and know nothing of statistics. Only they import pyspark."""
