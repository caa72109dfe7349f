#!/bin/sh
# Install the committed package outside the checkout, from a wheel and from a git URL, and fit on both engines.
set -eu
root=$(cd "$(dirname "$0")/.." && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"
"${PYTHON:-python3}" -m venv env
PATH="$work/env/bin:$PATH"
export SPARK_LOCAL_IP=127.0.0.1
pip wheel -q --no-deps --wheel-dir wheel "$root"

for source in wheel/*.whl "git+file://$root"; do
  pip install -q "$source"
  [ -d data ] || ddimm simulate data --subjects 300 --responses 40 --files 2
  for engine in local spark; do
    ddimm fit data --formula 'y ~ x1 + x2' --subject id --time t --blocks 4 --correlation ar1 \
      --engine $engine --out run >$engine.txt
  done
  cmp local.txt spark.txt
  grep -q '"kernel": "compiled"' run/run.json
  ddimm report run
  echo "$source: both engines agree"
  pip uninstall -q -y ddimm-spark
done

CC=no-such-compiler pip install -q --no-cache-dir "$root"
ddimm fit data --formula 'y ~ x1 + x2' --subject id --time t --blocks 4 --correlation ar1 --engine local | grep NumPy
echo "$root: it installs and fits without a compiler"
