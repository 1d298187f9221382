"""2SLS, LIML and Fuller's estimator, with their quick resampling."""
