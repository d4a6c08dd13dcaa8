"""Waiting times of whole commands."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from measuring import heading, row, timed
from references import table

ONE_PYMC_MODEL = """
import numpy as np, pandas as pd, peers, pymc as pm
data = pd.read_csv("{path}")
groups = [data.groupby(keys).ngroup().to_numpy() for keys in (["dam"], ["dam", "sire"])]
model = peers.pymc_model(data["ph"].to_numpy(), groups, centred=False)
pm.sample(1, tune=1, chains=1, model=model, nuts_sampler="pymc", compute_convergence_checks=False)
"""


def wall(arguments, **environment):
    options = {
        "check": True,
        "capture_output": True,
        "cwd": Path(__file__).parent,
        "env": os.environ | environment,
    }
    return timed(lambda: subprocess.run([sys.executable, *arguments], **options))[0]


def startup():
    """Each pair alternates, and the medians are compared."""
    heading("Command", "Seconds", "Beside", "Seconds", "Ratio", "Aim")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "blood_ph.csv"
        table("blood_ph").to_csv(path, index=False)
        fit = ["-m", "bvc", "fit", str(path), "ph ~ 1 + (1|dam/sire)"]
        wall(fit)
        for name, ours, peer, aim in [
            ("bvc --help", ["-m", "bvc", "--help"], "import pandas", "below 1"),
            ("warm bvc fit", fit, "import arviz", "1.5"),
        ]:
            first, second = np.median([(wall(ours), wall(["-c", peer])) for _ in range(5)], axis=0)
            row(name, first, peer, second, first / second, aim)
        first = wall(fit, NUMBA_CACHE_DIR=f"{folder}/numba")
        second = wall(
            ["-c", ONE_PYMC_MODEL.format(path=path)], PYTENSOR_FLAGS=f"base_compiledir={folder}/pytensor"
        )
        row("first bvc fit", first, "first PyMC model, 1 draw", second, first / second, "below 1")
