"""Rows in the partitions of a Dask DataFrame, as a source of sums for the engine."""
