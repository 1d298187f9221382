"""From a call of `fit` to its estimate, and the covariance and tests that its rows give."""
