"""Absorbed fixed effects: demeaning, and the leverage that they give each row."""
