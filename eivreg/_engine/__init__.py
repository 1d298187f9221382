"""What every family shares on the way from a call of `fit` to its answer."""
