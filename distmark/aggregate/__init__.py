"""Aggregates, decompositions and comparisons of firm-level markups, on Dask."""
