"""``python -m bvc``."""

import sys

from bvc._cli.main import program

if __name__ == "__main__":
    sys.exit(program())
