"""A line where some readings are only limits, with its likelihood."""
