"""Studies that run a model many ways. They use only Model and its results."""
