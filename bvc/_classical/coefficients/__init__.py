"""Inference on the fixed part: degrees of freedom, Wald tests, marginal means and their contrasts."""
