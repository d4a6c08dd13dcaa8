"""Covariances among a term's levels (see `among`), and over the rows (see `residual`)."""
