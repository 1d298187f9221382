"""Estimators from moment conditions: external instruments, higher moments, ranks and lags."""
