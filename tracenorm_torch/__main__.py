"""`python -m tracenorm_torch`, which is also what torchrun starts."""

import sys

from tracenorm_torch.cli import main

if __name__ == "__main__":
    sys.exit(main())
