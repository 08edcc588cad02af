import sys

from mpiflow.cli import main

sys.exit(main())
