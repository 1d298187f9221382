"""Fixed effects, which are swept out of the rows and never written out as columns."""
