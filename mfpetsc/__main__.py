"""`python -m mfpetsc`."""

import sys

from mfpetsc.cli.main import main

sys.exit(main())
