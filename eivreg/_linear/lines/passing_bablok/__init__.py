"""Passing and Bablok's line, with the counting of pairs that it needs."""
