"""Binary, count and survival outcomes: their families, regressors and estimating equations."""
