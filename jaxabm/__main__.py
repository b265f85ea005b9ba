import sys

from jaxabm.cli import main

sys.exit(main())
