"""The user's frames: their dtypes, labels and names, and their stored form."""
