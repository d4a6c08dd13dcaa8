"""The Gibbs sampler: one plan, one warm-up and one driver of the chains, for every model."""
