"""What is known about the measurement errors."""
