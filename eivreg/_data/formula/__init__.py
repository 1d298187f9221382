"""The formula language: from text to named columns."""
