"""The mixed-model factorisation: log-determinants, solves and traces."""
