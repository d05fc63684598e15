PYTHON ?= python3
LATENCY ?= 5

BIN := .venv/bin
PIP := $(BIN)/python -m pip install --quiet --no-compile --disable-pip-version-check --constraint constraints.txt
MODEL := .models/SmolLM2-135M-Instruct.Q4_1.gguf

export HF_HUB_DISABLE_TELEMETRY := 1
# pip compiles nothing, so without its cache every process would compile torch again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-all lint race benchmark

demo: .venv/installed $(MODEL)
	$(BIN)/python tools/demo.py $(MODEL) --latency $(LATENCY)

test test-all: .venv/installed $(MODEL)
	$(BIN)/python -m pytest --numprocesses 2 --dist loadfile --no-loadscope-reorder $(if $(filter test,$@),-m 'not slow')

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy -p xgpt
	$(BIN)/mypy tools --exclude tools/peers
	$(BIN)/mypy tools/peers --ignore-missing-imports --follow-imports skip
	$(BIN)/lint-imports --no-logo

race: .venv/installed .models/benchmark/config.json
	$(BIN)/python tools/race.py .models/benchmark $(FLAGS)

benchmark: .venv/installed .models/benchmark/config.json
	$(BIN)/python tools/benchmark.py .models/benchmark
	$(BIN)/python tools/overheads.py .models/benchmark

.venv/installed: setup.cfg setup.py constraints.txt $(wildcard stages/backends/cpu/*.c stages/backends/cpu/*.h)
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("xgpt needs Python 3.11 or newer; name one as in: make PYTHON=python3.12")'
	$(PYTHON) -m venv .venv
	$(PIP) torch==2.13.0
	rm -f stages/backends/cpu/*.so
	$(PIP) --editable '.[dev]'
	touch $@

$(MODEL): | .venv/installed
	$(BIN)/python tools/demo_model.py fetch $@

.models/benchmark/config.json: $(MODEL)
	$(BIN)/python tools/demo_model.py expand $(MODEL) $(@D)
