"""The sampler for a binomial or Poisson response. Its target is exact: see `gibbs.stand_in`."""
