"""Binomial and Poisson responses: their laws, their rows, and the two scales of their quantities."""
