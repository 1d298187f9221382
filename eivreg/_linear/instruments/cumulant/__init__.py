"""The cumulant estimator, with its equations and its quick resampling."""
