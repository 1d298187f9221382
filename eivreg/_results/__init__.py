"""The base classes of models and results, with their reports and their stored form."""
