"""The rows that a fit uses: in memory, on Dask, or known only through a covariance table."""
