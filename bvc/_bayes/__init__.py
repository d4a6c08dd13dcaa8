"""The Bayesian rendering of a design."""
