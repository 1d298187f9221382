"""Sums over blocks of rows, in memory or on Dask, with clusters and lags."""
