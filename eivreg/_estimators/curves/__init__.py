"""The methods of `Curve`."""
