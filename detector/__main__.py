import sys

from wavehash.cli.main import main

sys.exit(main())
