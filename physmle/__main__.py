"""`python -m physmle`."""

import sys

from physmle._cli import main

sys.exit(main())
