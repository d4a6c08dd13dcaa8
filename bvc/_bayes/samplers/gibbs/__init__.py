"""The collapsed Gibbs sampler. `target`, `slices`, `jumps` and `sweep` are its compiled part."""
