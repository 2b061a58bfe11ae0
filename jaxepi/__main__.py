"""`python -m jaxepi` is the same program as `jaxepi`."""

import sys

from jaxepi.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
