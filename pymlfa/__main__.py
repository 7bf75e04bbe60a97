"""python -m pymlfa"""

import sys

from pymlfa.cli import main

# A chain's process may import this module again.
if __name__ == "__main__":
    sys.exit(main())
