"""Covariances from an influence function or from resampling, and Wald tests."""
