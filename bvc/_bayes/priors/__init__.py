"""Priors as data: their densities, their spellings and their propriety."""
