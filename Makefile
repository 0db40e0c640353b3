# Each target makes the virtual environment that it needs, from the pinned versions in constraints.txt.
PYTHON ?= $(shell python3.11 -V >/dev/null 2>&1 && echo python3.11 || echo python3)
VENV := .venv
# The SLURM plugin calls scontrol at every start of Snakemake, so it stays out of the main environment.
CLUSTER_VENV := .venv-cluster

.PHONY: demo test test-browser test-cluster test-remote test-released test-install lint generate bench bench-campaigns bench-years bench-mission bench-remote pins

demo: $(VENV)/.installed
	@$(VENV)/bin/sral-batch demo --out demo

test: $(VENV)/.ready
	$(VENV)/bin/pytest -n auto --maxprocesses 4 --dist worksteal

# Needs chromium on the PATH.
test-browser: $(VENV)/.ready
	$(VENV)/bin/pytest -m browser

# Needs root, and Debian's slurm-wlm, munge and iproute2. It runs in namespaces of its own, with loopback alone.
test-cluster: $(CLUSTER_VENV)/.ready
	unshare --net --mount $(CLUSTER_VENV)/bin/pytest -m cluster

# Needs root and iproute2. Its servers and clients see loopback alone.
test-remote: $(VENV)/.ready
	unshare --net sh -c 'ip link set lo up && $(VENV)/bin/pytest -m remote'

# Needs the git history: it installs each released format's commit.
test-released: $(VENV)/.ready
	$(VENV)/bin/pytest -m released

test-install:
	PYTHON=$(PYTHON) bash tools/check_install.sh

lint: $(VENV)/.ready
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/mypy
	$(VENV)/bin/lint-imports --no-cache

# The default config, its schema, and the reference tables and the rule graph in docs/.
generate: $(VENV)/.ready
	$(VENV)/bin/python tools/generate.py

bench: $(VENV)/.ready
	$(VENV)/bin/python -m benchmarks

bench-campaigns: $(VENV)/.ready
	$(VENV)/bin/python -m benchmarks.campaigns

bench-years: $(VENV)/.ready
	OPENBLAS_NUM_THREADS=1 $(VENV)/bin/python -m benchmarks.years

# Needs the git history: it installs the commit that it is timed against.
bench-mission: $(VENV)/.ready
	$(VENV)/bin/python -m benchmarks mission_night

bench-remote: $(VENV)/.ready
	unshare --net sh -c 'ip link set lo up && $(VENV)/bin/python -m benchmarks.remote'

pins:
	$(PYTHON) -m venv --clear .venv-pins
	.venv-pins/bin/pip install --quiet --editable '.[dev,remote,slurm]'
	.venv-pins/bin/pip freeze --exclude-editable > constraints.txt

# sral-batch alone. The other targets add the tools for development to the same environment.
$(VENV)/.installed: pyproject.toml constraints.txt
	@echo "Installing sral-batch and its libraries into $(VENV). That takes a few minutes, and is done once."
	@$(PYTHON) -m venv $(VENV)
	@$(VENV)/bin/pip install --quiet --disable-pip-version-check --constraint constraints.txt --editable .
	@touch $@

$(VENV)/.ready: EXTRAS := dev,remote
$(CLUSTER_VENV)/.ready: EXTRAS := dev,remote,slurm
$(VENV)/.ready $(CLUSTER_VENV)/.ready: pyproject.toml constraints.txt
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/pip install --quiet --constraint constraints.txt --editable '.[$(EXTRAS)]'
	touch $(@D)/.installed $@
