"""``python -m xbreaks``."""

import sys

from xbreaks._cli.main import main

if __name__ == "__main__":
    sys.exit(main())
