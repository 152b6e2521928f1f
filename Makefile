# make demo, make test, make test-slow [ALL=1], make lint, make docs,
# make stress [FAMILY=vector FIRST=0 COUNT=1000], make stops [FIRST=0 COUNT=100],
# make paper [QUICK=1], make bench [QUICK=1]
# PYTHON=... chooses the interpreter for .venv.

BIN ?= .venv/bin
MPIEXEC ?= $(BIN)/mpiexec
OUT ?= results
# Set these two to nothing to use the environment in BIN as it is.
PLOT ?= .venv/has-plot
DEV ?= .venv/has-dev

# Open MPI refuses more ranks than cores, and the root of a container, unless told otherwise.
export OMPI_ALLOW_RUN_AS_ROOT = 1
export OMPI_ALLOW_RUN_AS_ROOT_CONFIRM = 1
export OMPI_MCA_rmaps_base_oversubscribe = 1
export PRTE_MCA_rmaps_default_mapping_policy = :oversubscribe

.PHONY: demo test test-slow lint docs stress stops moulds paper bench

demo: $(PLOT)
	$(MPIEXEC) -n 2 $(BIN)/python -m dolfinx_qvi solve thermoforming --n 256 --no-nested \
		--plot --out "$(OUT)/demo" --overwrite

# The throttle lets a waiting MPICH rank give way, where there are fewer cores than ranks.
on1 = $(BIN)/python -m pytest -q -n 2 --dist worksteal -m
on2 = $(MPIEXEC) -n 2 $(BIN)/python -m pytest -q -m
on3 = MPIR_CVAR_CH4_PROGRESS_THROTTLE=1 $(MPIEXEC) -n 3 $(BIN)/python -m pytest -q -m

# Three ranks crawl on two cores, so they mostly get the tests that turn on the partition.
PARTITIONED = $(patsubst %,tests/test_%.py,adaptive_files checkpoint forces measures meshes)

# The tests start hundreds of jobs, each of which would translate the package anew.
unexport PYTHONDONTWRITEBYTECODE
test test-slow: export OMP_NUM_THREADS = 1
test: $(DEV)
	$(on1) "not slow"
	$(on2) "parallel and not slow"
	$(on3) "parallel and not slow" $(PARTITIONED)

# What `test` leaves out. Under MPI, ALL=1 takes every test that can run there.
test-slow: $(DEV)
	$(on1) "slow"
	$(on2) "$(if $(ALL),,parallel and slow)" $(if $(ALL),,--every 3)
	$(on3) "$(if $(ALL),,parallel and not slow)" $(if $(ALL),,$(PARTITIONED:%=--ignore=%))
	$(if $(ALL),,$(on3) "parallel and slow" $(PARTITIONED))

lint: $(DEV)
	$(BIN)/python -m ruff check .
	$(BIN)/python -m ruff format --check .
	$(BIN)/python -m mypy --num-workers 2

docs: $(DEV)
	$(BIN)/python -m sphinx -q -E -W --keep-going -d build/doctrees docs build/docs

stress: export OMP_NUM_THREADS = 1
stress: $(DEV)
	$(BIN)/python tests/stress.py $(if $(FIRST),--first $(FIRST)) $(if $(COUNT),--count $(COUNT)) \
		$(if $(FAMILY),--family $(FAMILY))

stops: export OMP_NUM_THREADS = 1
stops: export MPIR_CVAR_CH4_PROGRESS_THROTTLE = 1
stops: $(DEV)
	$(BIN)/python tests/random_stops.py $(or $(COUNT),100) $(or $(FIRST),0)
	$(BIN)/python tests/stopped_runs.py $(or $(COUNT),50) $(or $(FIRST),0)

moulds: export OMP_NUM_THREADS = 1
moulds: $(DEV)
	$(BIN)/python tests/random_moulds.py $(or $(COUNT),40) $(or $(FIRST),100)

paper: $(PLOT)
	$(BIN)/python demos/paper --out "$(OUT)/paper" $(if $(QUICK),--quick)

bench: $(DEV)
	$(BIN)/python benchmarks/run.py --out "$(OUT)/bench" $(if $(QUICK),--quick)

.venv/has-plot: pyproject.toml
	scripts/make-venv.sh plot
	touch $@

.venv/has-dev: pyproject.toml
	scripts/make-venv.sh plot,docs,dev
	touch $@
