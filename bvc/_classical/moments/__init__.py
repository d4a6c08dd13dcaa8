"""Estimators that set quadratic forms equal to their expectations."""
