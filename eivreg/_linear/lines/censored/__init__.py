"""A line where some readings are only upper or lower limits."""
