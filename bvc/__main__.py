"""``python -m bvc``."""

import sys

from bvc._cli.main import main

if __name__ == "__main__":
    sys.exit(main())
