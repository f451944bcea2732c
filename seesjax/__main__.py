"""`python -m seesjax`."""

import sys

from seesjax.cli import main

if __name__ == "__main__":
    sys.exit(main())
