"""Validation samples, and the parts of their two estimators that do not depend on the model."""
