"""spark-submit jobs/combine.py RUN ... takes the arguments of `ddimm combine`."""

import sys

from ddimm_spark.cli import main

if __name__ == "__main__":
    sys.exit(main(["combine", *sys.argv[1:]]))
