"""Which rows a fit uses: in memory, on Dask, or behind a covariance table."""
