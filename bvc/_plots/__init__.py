"""The plots that `bvc.plots` offers."""
