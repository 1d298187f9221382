"""The checks of a fit's assumptions: one file each, and their table."""
