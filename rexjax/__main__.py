"""`python -m rexjax` is the `rexjax` command."""

import sys

from rexjax.experiments.cli import main

if __name__ == "__main__":
    sys.exit(main())
