"""Saving and loading models and results."""
