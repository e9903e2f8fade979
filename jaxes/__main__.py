"""`python -m jaxes`."""

import sys

from jaxes._cli import main

sys.exit(main())
