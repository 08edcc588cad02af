PYTHON ?= python3
VENV ?= .venv
BIN := $(abspath $(VENV))/bin
# Not mpiexec.gforker, which exits 0 when a rank crashes.
MPIEXEC ?= $(BIN)/mpiexec -localhost 127.0.0.1
RANKS ?= 3
TESTS ?= tests
CORES ?= $(shell nproc 2>/dev/null || getconf _NPROCESSORS_ONLN)

# The bundled MPICH stays on shared memory.
export UCX_TLS ?= self,sm

.PHONY: demo test test-mpi test-ranks test-slurm test-bounds lint docs reference experiments bench figures check-install

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

.PRECIOUS: $(VENV)/with-%
$(VENV)/with-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[$*]'
	touch $@

demo: $(VENV)/with-mpich
	mkdir -p out
	$(BIN)/mpiflow doctor --folder out -n 2
	$(BIN)/mpiflow generate segmentation3d out/volume.h5 --arcs 7e6 -n 2
	$(BIN)/mpiflow solve out/volume.h5 -o out/result.h5 -n 2
	$(BIN)/mpiflow verify out/volume.h5 out/result.h5 -n 2

# Ranks that outnumber the cores must sleep while they wait.
SLEEP_IF := MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT=10 MPIR_CVAR_CH4_PROGRESS_THROTTLE

MPI_PYTEST = $(BIN)/python -m mpi4py -m pytest -q -x --with-mpi -p no:cacheprovider -m mpi

# On several ranks these take much longer than all others together, so they wait for test-ranks.
SLOW_ON_RANKS := tests/batches tests/exact tests/expansion tests/jobs tests/network tests/parametric tests/models tests/reductions tests/tracking
# The tests of scaling studies and of the manual's examples wait for test-ranks too, because each starts many runs.
MANY_RUNS := tests/cli/test_manual.py tests/cluster/test_studies.py

test: $(VENV)/with-mpich $(VENV)/with-test
	$(SLEEP_IF)=1 $(BIN)/python -m pytest -q --with-mpi --numprocesses 2 --dist worksteal tests $(addprefix --ignore=,$(MANY_RUNS))
	$(MAKE) test-mpi TESTS='tests $(addprefix --ignore=,$(SLOW_ON_RANKS))'

test-mpi: $(VENV)/with-mpich $(VENV)/with-test
	for ranks in $(RANKS); do \
	    $(SLEEP_IF)=$$((ranks > $(CORES))) $(MPIEXEC) -n $$ranks $(MPI_PYTEST) $(TESTS) || exit; \
	done

test-ranks: $(VENV)/with-mpich $(VENV)/with-test
	$(SLEEP_IF)=1 $(BIN)/python -m pytest -q --numprocesses 2 --dist worksteal $(MANY_RUNS)
	$(MAKE) test-mpi TESTS='$(SLOW_ON_RANKS)'
	$(MAKE) test-mpi RANKS=5 TESTS="tests/exact tests/network tests/parametric \
	    -k 'every_partitioner or random_graphs and auto or random_grids or graphs_agree_with_brute'"
	$(MAKE) test-mpi RANKS=8 TESTS="tests/exact tests/network -k 'every_partitioner or random_grids'"

test-slurm: $(VENV)/with-mpich $(VENV)/with-test
	$(SLEEP_IF)=1 $(BIN)/python -m pytest -q --numprocesses 2 --dist worksteal tests/cluster/test_slurm.py

# Kernels are compiled anew with numba's checks of every index.
test-bounds: $(VENV)/with-mpich $(VENV)/with-test
	NUMBA_BOUNDSCHECK=1 $(MPIEXEC) -n 2 $(MPI_PYTEST) tests/exact/test_invariants.py

lint: $(VENV)/with-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Any warning fails the build, and a broken link to a page, a heading or a file is a warning.
docs: $(VENV)/with-docs
	$(BIN)/python docs/make_reference.py --check
	$(BIN)/sphinx-build --quiet --fresh-env --nitpicky --fail-on-warning --conf-dir docs . out/site

reference: $(VENV)/with-docs
	$(BIN)/python docs/make_reference.py

bench: $(VENV)/with-mpich $(VENV)/with-bench
	$(BIN)/python -m benchmarks.peers $(BENCH)

experiments: $(VENV)/with-plot
	$(BIN)/python -m benchmarks.theory

figures: $(VENV)/with-mpich $(VENV)/with-bench
	$(BIN)/python -m benchmarks $(FIGURES)

check-install:
	PYTHON=$(PYTHON) .ci/check-install
