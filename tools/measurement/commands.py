"""Runs xgpt's commands for a benchmark, as a user runs them."""

import json
import re
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path
from statistics import median
from typing import Any
from urllib.request import urlopen

import numpy as np

from xgpt.checkpoints.checkpoint import open_checkpoint
from xgpt.core.errors import NoSchedule
from xgpt.core.units import figure
from xgpt.planning.workloads.reading import named_workload


def spread(values: Sequence[float]) -> str:
    return f"{figure(median(values))} ({figure(min(values))} to {figure(max(values))})"


def python(*arguments: object) -> str:
    """Standard output. Raises `NoSchedule` where xgpt exits with that status."""
    done = subprocess.run([sys.executable, *map(str, arguments)], capture_output=True, text=True, check=False)
    if done.returncode == NoSchedule.exit_status:
        raise NoSchedule(done.stderr)
    if done.returncode:
        sys.exit(done.stderr)
    return done.stdout


def json_of(*arguments: object) -> Any:
    return json.loads(python(*arguments, "--json"))


def lowest_bound_s(model: Path | str, task: str, *flags: str) -> float:
    try:
        python("-m", "xgpt", "plan", model, *flags, "--workload", task, "--latency", "0.001ms")
    except NoSchedule as error:
        if found := re.search(r"can be met is (\S+) s", str(error)):
            return float(found[1])
    sys.exit("xgpt plan named no lowest bound")


def run_job(model: Path, task: str, requests: int, *flags: object) -> Any:
    """The statistics of `xgpt run`, on random prompts with forced output lengths. They are logged too."""
    workload, generator = named_workload(task, requests), np.random.default_rng(0)
    vocabulary = open_checkpoint(model).spec.vocabulary
    with tempfile.TemporaryDirectory() as folder:
        job, stats = Path(folder, "job.jsonl"), Path(folder, "stats.json")
        with job.open("w") as file:
            for prompt, output in zip(workload.inputs.tolist(), workload.outputs.tolist(), strict=True):
                tokens = generator.integers(vocabulary, size=prompt).tolist()
                print(json.dumps({"prompt": tokens, "max_tokens": output, "ignore_eos": True}), file=file)
        python("-m", "xgpt", "run", model, "--input", job, "--stats", stats, *flags)
        print(task, *flags, json.dumps(found := json.loads(stats.read_text())), file=sys.stderr, flush=True)
        return found


def _process_field(pid: int, name: str) -> int:
    return int(Path(f"/proc/{pid}/status").read_text().partition(f"\n{name}:")[2].split()[0])


def server_pid(status: dict[str, Any]) -> int:
    """The parent of the process that forks the workers."""
    return _process_field(_process_field(status["workers"][0]["pid"], "PPid"), "PPid")


def resident_bytes(pid: int) -> int:
    return 1024 * _process_field(pid, "VmRSS")


def descriptors(pid: int) -> int:
    return len(list(Path(f"/proc/{pid}/fd").iterdir()))


def metric(url: str, name: str) -> float:
    """The sum of its samples."""
    with urlopen(f"{url}/metrics") as response:
        lines = response.read().decode().splitlines()
    return sum(float(line.split()[-1]) for line in lines if line.startswith(f"xgpt:{name}{{"))


def small_model(folder: str) -> str:
    from transformers import LlamaConfig, LlamaForCausalLM

    sizes = {"hidden_size": 128, "intermediate_size": 256, "num_hidden_layers": 4, "num_attention_heads": 4}
    LlamaForCausalLM(LlamaConfig.from_dict(sizes | {"vocab_size": 1000})).save_pretrained(folder)
    return folder
