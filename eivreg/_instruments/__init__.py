"""Instruments, the first stage, and the tests that rest on moment conditions."""
