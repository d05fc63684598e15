"""Runs xgpt's commands and the load generator in child processes, as a user would."""

import json
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from xgpt.checkpoints.checkpoint import open_checkpoint
from xgpt.cli.flags import settings_from
from xgpt.cli.parser import build_parser
from xgpt.core.errors import BoundTooTight, NoSchedule
from xgpt.planning.workloads.reading import named_workload
from xgpt.serving.deployment.cluster import Cluster
from xgpt.serving.engine.opening import open_deployment

_LOADGEN = Path(__file__).parents[1] / "loadgen.py"


def _run_python(*arguments: object) -> str:
    """Runs Python with these arguments, and returns its standard output.

    Raises `NoSchedule` if the child exits with that error's status. Any other failure ends this process too.
    """
    child = subprocess.run([sys.executable, *map(str, arguments)], capture_output=True, text=True, check=False)
    if child.returncode == NoSchedule.exit_status:
        raise NoSchedule(child.stderr)
    if child.returncode:
        sys.exit(child.stderr)
    return child.stdout


def xgpt_json(*arguments: object) -> Any:
    """Runs an xgpt command with --json, and returns the parsed output."""
    return json.loads(_run_python("-m", "xgpt", *arguments, "--json"))


def loadgen_json(*arguments: object) -> Any:
    """Runs the load generator with --json, and returns the parsed output."""
    return json.loads(_run_python(_LOADGEN, *arguments, "--json"))


def lowest_bound_s(model: Path | str, task: str, *flags: str) -> float:
    """Returns the lowest latency bound that a schedule can meet, by planning for one that nothing can meet."""
    command = ["plan", str(model), *flags, "--workload", task, "--latency", "0.001ms"]
    settings = settings_from(build_parser().parse_args(command))
    try:
        (Cluster(settings) if settings.cluster else open_deployment(settings, weights=False)).plan()
    except BoundTooTight as error:
        return error.lowest_s
    sys.exit("the planner named no lowest bound")


def _write_job(path: Path, model: Path, task: str, requests: int) -> None:
    """Writes an input file for `xgpt run`, with random prompts and forced output lengths."""
    workload = named_workload(task, requests)
    generator = np.random.default_rng(0)
    vocabulary = open_checkpoint(model).spec.vocabulary
    with path.open("w") as file:
        for prompt_tokens, output_tokens in zip(workload.inputs.tolist(), workload.outputs.tolist(), strict=True):
            prompt = generator.integers(vocabulary, size=prompt_tokens).tolist()
            print(json.dumps({"prompt": prompt, "max_tokens": output_tokens, "ignore_eos": True}), file=file)


def run_job(model: Path, task: str, requests: int, *flags: object) -> Any:
    """Runs requests of a task through `xgpt run`. Returns the statistics, and logs them to standard error.

    Speculation is off. The answer to a random prompt soon repeats itself, so lookup would gain far more than on text.
    """
    with tempfile.TemporaryDirectory() as folder:
        job_path = Path(folder, "job.jsonl")
        stats_path = Path(folder, "stats.json")
        _write_job(job_path, model, task, requests)
        _run_python("-m", "xgpt", "run", model, "--input", job_path, "--stats", stats_path, "--draft-tokens", 0, *flags)
        stats = json.loads(stats_path.read_text())
    print(task, *flags, json.dumps(stats), file=sys.stderr, flush=True)
    return stats
