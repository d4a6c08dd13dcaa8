"""Gauge repeatability and reproducibility."""
