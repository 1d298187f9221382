"""The one solver of estimating equations."""
