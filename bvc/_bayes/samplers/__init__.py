"""Our own samplers: the exact one and the Gibbs sampler."""
