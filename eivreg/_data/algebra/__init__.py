"""Cross-products of the rows, and the well-scaled coordinates that estimators work in."""
