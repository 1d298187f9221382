"""The checks of a fitted curve."""
