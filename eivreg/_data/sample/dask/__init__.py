"""Samples in a Dask DataFrame, which are read one partition at a time."""
