"""The classical rendering of a design."""
