"""spark-submit jobs/map.py DATA ... takes the arguments of `ddimm map`."""

import sys

from ddimm_spark.cli import main

if __name__ == "__main__":
    sys.exit(main(["map", *sys.argv[1:]]))
