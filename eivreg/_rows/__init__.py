"""The row engine: sums over blocks of rows, in memory or on Dask."""
