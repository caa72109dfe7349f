"""spark-submit jobs/fit.py DATA ... takes the arguments of `ddimm fit`."""

import sys

from ddimm_spark.cli import main

if __name__ == "__main__":
    sys.exit(main(["fit", *sys.argv[1:]]))
