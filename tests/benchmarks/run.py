"""Run the benchmarks and print Markdown tables: python tests/benchmarks/run.py [SECTION ...]"""

import importlib
import os
import platform
import sys
import warnings
from importlib import metadata
from pathlib import Path

sys.path.insert(1, str(Path(__file__).parents[1]))

SECTIONS = {
    "sampling": "speed",
    "lme4": "speed",
    "structures": "structures_reml",
    "correlated": "slopes",
    "growth": "slopes",
    "animal": "relatives",
    "pedigree": "relatives",
    "genomic": "relatives",
    "families": "families",
    "glmer": "families",
    "binary_rows": "families",
    "icc": "speed",
    "moments": "moment_methods",
    "waits": "waits",
    "startup": "startup",
    "sensitivity_cost": "sensitivity_cost",
    "leaving_out": "leaving_out",
    "bayes_factor_cost": "bayes_factor_cost",
    "sweep": "scale",
    "scale": "scale",
    "crossings": "crossings",
    "coverage": "coverage_study",
    "structures_coverage": "coverage_structures",
    "families_coverage": "families",
    "families_posterior": "families",
    "binary_pairs": "families",
    "families_tests": "families",
    "gauge_rows": "study_rows",
    "precision_rows": "study_rows",
    "claim_levels": "study_rows",
    "reliability_coverage": "reliability_coverage",
    "levels": "levels",
    "derived_coverage": "studies",
    "operators": "coverage_study",
    "calibration": "pymc_calibration",
    "simulations": "long_checks",
}


def main():
    wanted = sys.argv[1:] or list(SECTIONS)
    if unknown := set(wanted) - set(SECTIONS):
        sys.exit(f"Unknown section {', '.join(unknown)}. Choose from: {', '.join(SECTIONS)}.")
    warnings.simplefilter("ignore")
    versions = ", ".join(
        f"{name} {metadata.version(name)}" for name in ("numpy", "scipy", "numba", "pymc", "arviz")
    )
    print(f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}, {versions}")
    for name in wanted:
        print(f"\n## {name}\n", flush=True)
        getattr(importlib.import_module(SECTIONS[name]), name)()


if __name__ == "__main__":
    main()
