"""The linear model, `EIV`."""
