# make demo, make test, make lint, make docs, make stress [FAMILY=vector FIRST=0 COUNT=1000],
# make stops [FIRST=0 COUNT=100], make paper [QUICK=1], make bench [QUICK=1]
# PYTHON=... chooses the interpreter for .venv.

BIN ?= .venv/bin
MPIEXEC ?= $(BIN)/mpiexec
OUT ?= results
# Set these two to nothing to use the environment in BIN as it is.
PLOT ?= .venv/has-plot
DEV ?= .venv/has-dev

# Open MPI refuses more ranks than cores unless told otherwise.
export OMPI_MCA_rmaps_base_oversubscribe = 1
export PRTE_MCA_rmaps_default_mapping_policy = :oversubscribe

.PHONY: demo test lint docs stress stops paper bench

demo: $(PLOT)
	$(MPIEXEC) -n 2 $(BIN)/python -m dolfinx_qvi solve thermoforming --n 256 --no-nested \
		--plot --out "$(OUT)/demo" --overwrite

# The throttle lets a waiting MPICH rank give way, where there are fewer cores than ranks.
test: export OMP_NUM_THREADS = 1
test: $(DEV)
	$(BIN)/python -m pytest -q -n 2
	$(MPIEXEC) -n 2 $(BIN)/python -m pytest -q $(if $(ALL),--all-cases)
	MPIR_CVAR_CH4_PROGRESS_THROTTLE=1 $(MPIEXEC) -n 3 $(BIN)/python -m pytest -q $(if $(ALL),--all-cases)

lint: $(DEV)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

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
