"""Structures within a level: the covariance G of a term's columns."""
