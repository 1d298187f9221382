"""Weighted regression: Deming's, York's and Linnet's lines."""
