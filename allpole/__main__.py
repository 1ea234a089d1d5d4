"""`python -m allpole` is the `allpole` command."""

import sys

from allpole.cli import main

if __name__ == "__main__":
    sys.exit(main())
