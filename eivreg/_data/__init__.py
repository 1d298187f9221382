"""From the user's frame and formula to rows of numbers."""
