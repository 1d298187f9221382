"""Least squares corrected for errors of known size."""
