"""Bayes factors for a random term against its absence."""
