"""The collapsed Gibbs sampler. `target`, `slices`, `jumps` and `sweep` are compiled; the rest sets them up."""
