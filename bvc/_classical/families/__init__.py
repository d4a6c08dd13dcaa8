"""The classical fit of a binomial or Poisson model: its maximum, its profiles and its tests."""
