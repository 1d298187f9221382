"""The solver of estimating equations, and the influence function of their root."""
