"""Lines through points with error bars, and the comparison of two methods of measurement."""
