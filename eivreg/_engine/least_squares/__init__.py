"""Ordinary least squares, and what any fitted linear equation implies about the errors."""
