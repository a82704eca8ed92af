"""`python -m dsse_opt`."""

import sys

from dsse_opt.cli import main

if __name__ == "__main__":
    sys.exit(main())
