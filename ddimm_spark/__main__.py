import sys

from ddimm_spark.cli import main

sys.exit(main())
