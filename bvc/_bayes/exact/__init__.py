"""Independent draws for a model with one ratio of variances."""
