"""``python -m drcc_jax`` is the ``drcc-jax`` command."""

import sys

from drcc_jax.cli import main

if __name__ == "__main__":
    sys.exit(main())
