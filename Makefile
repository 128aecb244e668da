PYTHON ?= python3
VENV ?= .venv
GPU_VENV ?= .venv-gpu
BIN := $(VENV)/bin
READY := $(VENV)/.ready
CACHE ?= $(or $(XDG_CACHE_HOME),$(HOME)/.cache)/jaxdecay

# glibc then scribbles on fresh and freed memory, which exposes any misuse of it in SuperLU.
test test-full fuzz: export MALLOC_PERTURB_ = 165
# The long runs keep their compiled programs, outside the checkout.
test-full fuzz: export JAX_COMPILATION_CACHE_DIR = $(CACHE)
test-full fuzz: export JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS = 0.1

.PHONY: demo test test-full lint docs fuzz mutate bench tightness gpu

$(READY): pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@

demo: $(READY)
	$(BIN)/python examples/quickstart.py $(MATRIX)

test: $(READY)
	$(BIN)/python -m pytest -q -n 2 --dist worksteal
	JAXDECAY_OPTIMISE=1 $(BIN)/python -m pytest -q -n 2 --dist worksteal -m optimised tests/*/test_host_*.py

test-full: $(READY)
	$(BIN)/python -m pytest -q -n 2 --dist worksteal -m ""

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(READY)
	$(BIN)/zensical build --clean --strict

fuzz: $(READY)
	JAXDECAY_OPTIMISE=1 JAXDECAY_FUZZ=long $(BIN)/python -m pytest -q -n 2 -m "" --timeout 3600 \
		tests/verbs/test_fuzz*.py tests/bounds/test_many_entries.py

mutate: $(READY)
	$(BIN)/python tests/mutate.py

bench: $(READY)
	$(BIN)/python -m pip install --quiet sparsax
	for name in defaults halos pencils bounds stencils sampling solves gradients speed traced factorisations sparsity nonhermitian engines first_calls; do \
		env -u OPENBLAS_CORETYPE -u OPENBLAS_L2_SIZE $(BIN)/python benchmarks/$$name.py || exit; \
	done

tightness: $(READY)
	$(BIN)/python benchmarks/tightness.py $(JAXDECAY_MATRICES)

# Compiling needs the CUDA plugin and ptxas, but neither a GPU nor CUDA's libraries.
$(GPU_VENV)/.ready: pyproject.toml
	$(PYTHON) -m venv $(GPU_VENV)
	$(GPU_VENV)/bin/python -m pip install --quiet --editable . nvidia-cuda-nvcc-cu12 \
		$(addsuffix ==0.10.2,jax jaxlib jax-cuda12-pjrt jax-cuda12-plugin)
	touch $@

gpu: $(GPU_VENV)/.ready
	$(GPU_VENV)/bin/python benchmarks/gpu.py
