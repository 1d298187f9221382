"""Non-linear curves through points with errors in x, `Curve`."""
