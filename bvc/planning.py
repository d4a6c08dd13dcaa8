"""Planning a study: layouts, their exact properties, and simulation."""

from bvc._studies.layouts import Layout, balanced, best_group_count, from_counts, staggered
from bvc._studies.simulation import simulation_study

__all__ = ["Layout", "balanced", "best_group_count", "from_counts", "simulation_study", "staggered"]
