#!/bin/sh
# Check the wheel that `make wheel` built: each library's entry point, a fit with no compiler, and the kernels for Linux
# against their NumPy twin. The one for Arm runs under qemu. On Debian it needs llvm, mmdebstrap and qemu-user.
set -eu
root=$(cd "$(dirname "$0")/.." && pwd)
wheel=$(ls -t "$root"/dist/*.whl | head -1)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"
export OPENBLAS_NUM_THREADS=1

test_kernel() {
  "$@" -m pytest -q -p no:cacheprovider --rootdir "$root" "$root/tests/equations/test_kernel.py"
}

"${PYTHON:-python3}" -m venv env
CC=no-such-compiler env/bin/pip install -q "$wheel" pytest hypothesis psutil

kernels=$(echo env/lib/*/site-packages/ddimm_spark/equations/kernel)
for platform in linux-x86_64 linux-aarch64; do
  llvm-nm --dynamic "$kernels"/kernel-$platform-*.so | grep -q ' T ddimm_run$'
done
for platform in darwin-x86_64 darwin-arm64; do
  llvm-nm --extern-only "$kernels"/kernel-$platform-*.so | grep -q ' T _ddimm_run$'
done
llvm-readobj --coff-exports "$kernels"/kernel-windows-amd64-*.so | grep -q 'Name: ddimm_run$'
echo "All five libraries export ddimm_run."

env/bin/ddimm simulate data --subjects 300 --responses 40 --family binomial
env/bin/ddimm fit data --formula 'y ~ x1 + x2' --subject id --family binomial --json | grep '"kernel": "compiled"'
test_kernel env/bin/python

# Debian 12 has Python 3.11. Spark has no part in these tests, and pip cannot build it for another platform.
mmdebstrap --quiet --variant=extract --arch=arm64 --include=python3,libstdc++6 bookworm arm
env/bin/pip install -q --target arm/packages --python-version 3.11 --only-binary :all: \
  --platform manylinux2014_aarch64 --platform manylinux_2_28_aarch64 \
  formulaic pandas pyarrow scipy threadpoolctl pytest hypothesis psutil
PYTHONPATH="$wheel:arm/packages" test_kernel qemu-aarch64 -L arm arm/usr/bin/python3.11
