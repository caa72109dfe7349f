PYTHON ?= python3
VENV ?= .venv
BIN := $(abspath $(VENV))/bin
IN_VENV := PATH="$(BIN):$$PATH" PYSPARK_PYTHON="$(BIN)/python" SPARK_LOCAL_IP=127.0.0.1
HAS_JAVA := "$(BIN)/python" -c 'import sys; from ddimm_spark.engines.java import has_java; sys.exit(not has_java())'
GET_JAVA := sudo apt install openjdk-17-jre-headless (on macOS: brew install openjdk@17)
KERNEL := ddimm_spark/equations/kernel

.PHONY: help demo test test-sanitized lint dist wheel bench studies test-thorough test-connect test-hadoop test-hosts test-spark35 test-lowest test-airflow test-install test-wheel

help:
	@sed -n 's/^\([a-z0-9-]*\):.*## \(.*\)/make \1: \2/p' Makefile

$(VENV)/.base: pyproject.toml $(wildcard $(KERNEL)/*.[ch])
	$(PYTHON) -m venv $(VENV)
	"$(BIN)/python" -m pip install -q -e .
	@touch $@

$(VENV)/.dev $(VENV)/.bench: $(VENV)/.%: $(VENV)/.base
	"$(BIN)/python" -m pip install -q -e '.[$*]'
	@touch $@

demo: $(VENV)/.base ## fit the flight delays under spark-submit
	@echo "How much do rain and fog delay a departure, in minutes? Days are treated as independent."
	@echo "Ordinary regression, which treats flights as independent, puts the standard error for rain at 0.28."
	@if $(HAS_JAVA); then \
	  $(IN_VENV) spark-submit --master 'local[*]' --properties-file conf/local.conf jobs/fit.py --config conf/flights.toml; \
	else \
	  echo "No Java, so the demo runs in process. For Spark: $(GET_JAVA)"; \
	  "$(BIN)/ddimm" fit --config conf/flights.toml --engine local; \
	fi

# Three test processes keep two cores busy, since Spark's tests often wait. Further threads for linear algebra only slow them.
test: $(VENV)/.dev ## run the tests
	@$(HAS_JAVA) || echo "No Java, so the Spark tests cannot run. For them: $(GET_JAVA)"
	$(IN_VENV) OPENBLAS_NUM_THREADS=1 python -m pytest -q -n 3 --dist loadgroup -m 'not thorough' $(TESTS)

# The sanitizer's library must be loaded before Python's. Python frees little at exit, so leaks are not looked for.
test-sanitized: $(VENV)/.dev ## run the kernel's tests under the address and undefined-behaviour sanitizers
	library=$$("$(BIN)/python" $(KERNEL)/build.py --sanitize "$(abspath build/sanitized)") && \
	  DDIMM_KERNEL="$$library" LD_PRELOAD=$$($(CC) -print-file-name=libasan.so) ASAN_OPTIONS=detect_leaks=0 \
	  "$(BIN)/python" -m pytest -q --capture=sys tests/equations/test_kernel.py

lint: $(VENV)/.dev ## run ruff and mypy, and compile the kernel with warnings as errors
	"$(BIN)/python" $(KERNEL)/build.py --strict build/strict
	"$(BIN)/ruff" check .
	"$(BIN)/ruff" format --check .
	"$(BIN)/mypy"

dist: $(VENV)/.base ## build the files for --py-files and --archives in dist/
	"$(BIN)/python" scripts/dist.py dist $(if $(EXTRAS),--extras $(EXTRAS))

# Zig's compiler is too large to be a requirement of an ordinary install.
.venv-wheel/.ready:
	$(PYTHON) -m venv .venv-wheel
	.venv-wheel/bin/python -m pip install -q build hatchling ziglang
	@touch $@

wheel: .venv-wheel/.ready ## build one wheel in dist/, with the kernel for Linux, macOS and Windows
	DDIMM_TARGETS=all .venv-wheel/bin/python -m build --wheel --no-isolation --outdir dist .

bench: $(VENV)/.bench ## time the package beside its peers (17 GB under build/)
	$(IN_VENV) python scripts/bench.py $(PARTS)

studies: $(VENV)/.bench ## rerun the simulation studies; MINUTES=10 limits each
	for study in coverage few passes methods curves maps weights effects questions paper; do "$(BIN)/python" scripts/study_$$study.py $(if $(MINUTES),--minutes $(MINUTES)) || exit; done

test-thorough: ## run the tests that make test leaves out for time
	$(MAKE) test TESTS='-m thorough'

test-connect: ## run every test of the engines on Spark Connect
	$(MAKE) test TESTS='-m connect'

test-hadoop: $(VENV)/.dev ## run the job on a real HDFS and YARN, and read tables that Spark wrote (needs Maven)
	$(IN_VENV) OPENBLAS_NUM_THREADS=1 python -m pytest -q tests/hadoop $(TESTS)

test-hosts: $(VENV)/.dev ## run the job on several hosts with no shared folder (needs root, for network namespaces)
	$(IN_VENV) OPENBLAS_NUM_THREADS=1 python -m pytest -q tests/hosts $(TESTS)

test-spark35: ## run the Spark tests under pyspark 3.5
	$(PYTHON) -m venv .venv-spark35
	.venv-spark35/bin/python -m pip install -q 'pyspark==3.5.*' -e '.[dev]'
	$(MAKE) test VENV=.venv-spark35 TESTS='-m spark'

test-lowest: ## run the tests with the oldest versions that pyproject.toml allows
	$(PYTHON) -m venv .venv-lowest
	sed -n '/^dependencies/,/^dev = /p' pyproject.toml | grep -o '[a-z0-9-]*>=[0-9.]*' | sed 's/>=/==/' > .venv-lowest/bounds.txt
	.venv-lowest/bin/python -m pip install -q -c .venv-lowest/bounds.txt -e '.[dev]'
	touch .venv-lowest/.base .venv-lowest/.dev
	$(MAKE) test VENV=.venv-lowest

# Airflow's Spark provider brings pyspark-client, which clashes with pyspark.
.venv-airflow/.ready:
	$(PYTHON) -m venv .venv-airflow
	.venv-airflow/bin/python -m pip install -q 'apache-airflow==3.3.2' 'apache-airflow-providers-apache-spark==6.3.4'
	@touch $@

test-airflow: $(VENV)/.base .venv-airflow/.ready ## run the DAG for three days under Airflow
	$(IN_VENV) python scripts/check_airflow.py .venv-airflow/bin/airflow

test-install: ## install from a wheel and from a git URL, and fit on both engines
	PYTHON=$(PYTHON) sh scripts/check_install.sh

test-wheel: wheel ## install that wheel with no compiler, and test its kernels (needs llvm, mmdebstrap and qemu-user)
	PYTHON=$(PYTHON) sh scripts/check_wheel.sh
