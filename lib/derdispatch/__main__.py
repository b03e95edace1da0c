"""`python -m derdispatch`."""

import sys

from derdispatch.cli import main

sys.exit(main())
