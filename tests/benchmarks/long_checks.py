"""The full-length forms of the statistical tests, of which CI runs a short or a shared-out form."""

import subprocess
import sys
from pathlib import Path


def simulations():
    command = [sys.executable, "-m", "pytest", "-q", "-m", "long"]
    subprocess.run(command, cwd=Path(__file__).parents[2], check=True)
