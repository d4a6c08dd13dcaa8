"""Maximising the likelihood."""
