PYTHON ?= python3
LATENCY ?= 5

BIN := .venv/bin
PIP := $(BIN)/python -m pip install --quiet --no-compile --disable-pip-version-check --constraint constraints.txt
MODEL := .models/SmolLM2-135M-Instruct

export HF_HUB_DISABLE_TELEMETRY := 1
# pip compiles nothing, so without its cache every process would compile torch again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-all lint compare race benchmark gpu-report

demo: .venv/installed $(MODEL)/config.json
	$(BIN)/python tools/demo.py $(MODEL) --latency $(LATENCY)

test test-all: .venv/installed $(MODEL)/config.json .venv/compiled
	$(BIN)/python -m pytest --numprocesses 2 --dist loadfile --no-loadscope-reorder $(if $(filter test,$@),-m 'not slow')

test-all: .venv/frameworks/installed

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy -p xgpt
	$(BIN)/mypy tools --exclude tools/peers
	$(BIN)/mypy tools/peers --ignore-missing-imports --follow-imports skip
	$(BIN)/lint-imports --no-logo

compare: .venv/installed
	$(BIN)/python tools/compare.py $(or $(PROMPTS),$(error name Spec-Bench's question.jsonl, as in: make compare PROMPTS=question.jsonl)) $(FLAGS)

race: .venv/installed .models/benchmark/config.json
	$(BIN)/python tools/race.py .models/benchmark $(FLAGS)

benchmark: .venv/installed .models/benchmark/config.json
	$(BIN)/python tools/benchmark.py .models/benchmark
	$(BIN)/python tools/overheads.py .models/benchmark

gpu-report: .venv/installed $(MODEL)/config.json
	$(PIP) "cupy-cuda$$($(BIN)/python -c 'import torch; print((torch.version.cuda or "13").partition(".")[0])')x>=14"
	PYTHONPATH=tools $(BIN)/python -m benchmarks.gpu_report $(MODEL) $(FLAGS)

# The pip that comes with Python 3.11 takes twice as long for the rest.
.venv/created: constraints.txt
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("xgpt needs Python 3.11 or newer; name one as in: make PYTHON=python3.12")'
	$(PYTHON) -m venv .venv
	$(PIP) --upgrade pip
	$(PIP) torch==2.13.0
	touch $@

.venv/installed: .venv/created setup.cfg setup.py $(wildcard stages/backends/cpu/*.c stages/backends/cpu/*.h)
	rm -f stages/backends/cpu/*.so
	$(PIP) --editable '.[dev]'
	touch $@

# With --jobs, this runs while pip installs the rest. Each test process would otherwise compile torch at the same time.
.venv/compiled: .venv/created
	-$(BIN)/python -m compileall -qq -x '/(testing|_inductor|onnx|ao)/' .venv/lib/*/site-packages/torch
	touch $@

.venv/frameworks/installed: tests/clients/requirements.txt | .venv/created
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet --disable-pip-version-check --requirement $<
	touch $@

$(MODEL)/config.json: | .venv/installed
	$(BIN)/python tools/demo_model.py download $(@D)

$(MODEL).Q4_1.gguf: | .venv/installed
	$(BIN)/python tools/demo_model.py fetch $@

.models/benchmark/config.json: $(MODEL)/config.json
	$(BIN)/python tools/demo_model.py expand $(MODEL) $(@D)
