"""Tries xgpt on this machine's GPUs, and writes one report to send to its maintainers. It sends nothing itself.

It runs the kernels' self-check, compares answers with transformers, swaps a schedule under a stream, and holds a short
job against its prediction. A part that fails does not stop the others.
"""

import argparse
import json
import os
import subprocess
import sys
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple
from unittest.mock import patch

import torch
from measurement.commands import run_job, xgpt_json
from transformers import AutoModelForCausalLM, AutoTokenizer

import xgpt
from xgpt.checkpoints.checkpoint import open_checkpoint
from xgpt.core.units import figure

_STORY = "The keeper of the lighthouse wrote down each ship that passed, with its name, its flag and the hour. "
_QUESTIONS = ("The first ship was", "At midnight he saw", "Numbers: 1, 2, 3, 4, 5,")
_OUTPUT_TOKENS = 24
# By how much a token's log-probability may differ from that of transformers in float32, and fall short of its best.
_TOLERANCE = 0.3
_QUANTIZED_TOLERANCE = 0.6
_SCHEMA = {
    "type": "object",
    "properties": {"seen": {"type": "boolean"}},
    "required": ["seen"],
    "additionalProperties": False,
}


class ReportLine(NamedTuple):
    """Holds one line of the report. `has_passed` is None for a mere measurement."""

    has_passed: bool | None
    text: str


@dataclass
class Tryout:
    """Runs each part of the report on some devices."""

    model: Path
    devices: str
    requests: int
    folder: Path
    workers: int = 1  # the most that a layout uses; the self-check finds out

    @cached_property
    def _reference(self) -> Any:
        return AutoModelForCausalLM.from_pretrained(self.model, dtype=torch.float32).eval()

    @cached_property
    def _prompts(self) -> list[list[int]]:
        """Returns prompts that share more than a page."""
        tokenizer = AutoTokenizer.from_pretrained(self.model)
        story = tokenizer.encode(20 * _STORY)[:300]
        return [story + tokenizer.encode(question, add_special_tokens=False) for question in _QUESTIONS]

    def _schedule(self, stages: int = 1, tp: int = 1, **variables: object) -> Path:
        layers = open_checkpoint(self.model).spec.layers
        shares = [layers * (stage + 1) // stages - layers * stage // stages for stage in range(stages)]
        schedule = {"policy": "chunked", "decode_batch": 8, "step_tokens": 512, "micro_batches": stages}
        path = self.folder / f"schedule-{time.monotonic_ns()}.json"
        path.write_text(json.dumps(schedule | variables | {"stages": [{"layers": one, "tp": tp} for one in shares]}))
        return path

    @contextmanager
    def _server(self, schedule: Path, **settings: Any) -> Iterator[xgpt.Client]:
        with xgpt.start(self.model, devices=self.devices, schedule=schedule, kv_memory="256MiB", **settings) as client:
            yield client

    def _error(self, prompt: list[int], tokens: list[int], logprobs: list[float]) -> float:
        """Returns the worst token's difference from transformers, or from the token that transformers would choose."""
        with torch.no_grad():
            logits = self._reference(torch.tensor([prompt + tokens[:-1]])).logits[0, len(prompt) - 1 :]
        expected = logits.log_softmax(1)
        chosen = expected[range(len(tokens)), tokens]
        return float(torch.maximum((chosen - torch.tensor(logprobs)).abs(), expected.amax(1) - chosen).max())

    def self_check(self) -> Iterator[ReportLine]:
        command = [sys.executable, "-m", "xgpt", "doctor", "--devices", self.devices, "--json"]
        done = subprocess.run(command, capture_output=True, text=True, check=False)
        if not done.stdout:
            yield ReportLine(False, done.stderr)
            return
        found = json.loads(done.stdout)
        self.workers = min(2, max(1, sum(not gpu["problem"] for gpu in found["gpus"])))
        for name in ("versions", "environment", "cpu", "gpus", "topology"):
            yield ReportLine(None, f"{name}: {found[name]}")
        for check in found["checks"]:
            has_passed = {"right": True, "failed": False, "unused": None}[check["state"]]
            yield ReportLine(has_passed, "{device}, {dtype}, {kernel}: {detail}".format_map(check))
        yield from (ReportLine(False, problem) for problem in found["problems"])

    def parity(self) -> Iterator[ReportLine]:
        cases: dict[str, tuple[Path, dict[str, Any]]] = {
            "one worker": (self._schedule(), {}),
            "a draft model": (self._schedule(draft_tokens=4), {"draft": str(self.model), "draft_tokens": 4}),
            "int8 weights": (self._schedule(), {"quantization": "int8"}),
        }
        if self.workers > 1:
            cases["tensor parallelism"] = self._schedule(tp=2), {}
        for title, (schedule, settings) in cases.items():
            with self._server(schedule, **settings) as client:
                results = client.generate_many(self._prompts, max_tokens=_OUTPUT_TOKENS, ignore_eos=True, logprobs=0)
                response_format = {"type": "json_schema", "json_schema": {"name": "answer", "schema": _SCHEMA}}
                structured = client.generate(_STORY, max_tokens=200, response_format=response_format)
                status = client.status()
            error = max(
                self._error(prompt, result.token_ids, result.logprobs or [])
                for prompt, result in zip(self._prompts, results, strict=True)
            )
            tolerance = _QUANTIZED_TOLERANCE if "quantization" in settings else _TOLERANCE
            yield ReportLine(
                error <= tolerance, f"{title}, {status['dtype']}: off by {error:.3f}; {tolerance} is allowed"
            )
            cached_tokens = sum(result.cached_tokens for result in results)
            yield ReportLine(cached_tokens > 0, f"{title}: {cached_tokens} tokens came from the prefix cache")
            yield ReportLine(
                list(json.loads(structured.text)) == ["seen"], f"{title}: a schema gave {structured.text!r}"
            )
            fallbacks = [kernel for worker in status["workers"] for kernel in worker["fallbacks"]]
            yield ReportLine(not fallbacks, f"{title}: failed kernels: {', '.join(fallbacks) or 'none'}")
            if "draft" in settings:
                accepted = status["accepted_tokens"]
                yield ReportLine(accepted > 0, f"{title}: {accepted} of {status['proposed_tokens']} proposals accepted")

    def swap(self) -> Iterator[ReportLine]:
        """Changes the layout under a stream, which is long enough to last until new workers have loaded."""
        prompt = self._prompts[0]
        context = open_checkpoint(self.model).spec.context
        targets = [self._schedule(policy="prefill-first", step_tokens=None), self._schedule(stages=self.workers)]
        with self._server(self._schedule()) as client:
            chunks = client.stream(prompt, max_tokens=min(1500, context - len(prompt)), ignore_eos=True, logprobs=0)
            received = [next(chunks)]
            for target in targets:
                status = xgpt_json("apply", target, "--endpoint", client.endpoint)
                text = f"swap {status['schedule_version'] - 1}: steps stopped for {status['swap_pause_s']:.3f} s"
                yield ReportLine(None, f"{text}, with {status['running']} requests running")
            received += chunks
        tokens = [token for chunk in received for token in chunk.token_ids]
        error = self._error(prompt, tokens, [logprob for chunk in received for logprob in chunk.logprobs or []])
        yield ReportLine(error <= _TOLERANCE, f"the stream of {len(tokens)} tokens is off by {error:.3f}")

    def benchmark(self) -> Iterator[ReportLine]:
        """Runs one stream and a batch, on GPUs with CUDA graphs and without."""
        pins = ("--devices", self.devices, "--stages", 1, "--tp", 1, "--replicas", 1, "--policy", "chunked")
        variants = {"": "1", ", without graphs": "0"} if self.devices.startswith("cuda") else {"": "1"}
        for suffix, has_graphs in variants.items():
            for task, requests, batch in (("fixed:32,128", 2, 1), ("C1", self.requests, 64)):
                with patch.dict(os.environ, XGPT_CUDA_GRAPHS=has_graphs):
                    stats = run_job(self.model, task, requests, *pins, "--decode-batch", batch)
                predicted = stats["predicted"]
                yield ReportLine(
                    None,
                    f"{requests} of {task}, {batch} at once{suffix}: "
                    f"{figure(stats['output_tokens_per_s'])} tokens/s measured, "
                    f"{figure(predicted['output_tokens_per_s'])} simulated; "
                    f"p99 of {figure(stats['latency_p99_s'])} s measured, {figure(predicted['latency_s'])} simulated",
                )


def _checks_of(part: Callable[[], Iterator[ReportLine]]) -> Iterator[ReportLine]:
    try:
        yield from part()
    except (Exception, SystemExit):  # a command that fails exits with its message
        yield ReportLine(False, traceback.format_exc())


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", type=Path, help="the Hugging Face folder of a small decoder-only model")
    parser.add_argument("--devices", default="cuda")
    parser.add_argument("--output", type=Path, default=Path("gpu-report.txt"))
    parser.add_argument("--requests", type=int, choices=range(1, 10_001), default=256, metavar="N", help="to time")
    parser.add_argument("--skip", action="append", default=[], choices=("self-check", "parity", "swap", "benchmark"))
    flags = parser.parse_args()
    failures = 0
    with TemporaryDirectory() as folder, flags.output.open("w", buffering=1) as report:

        def write(line: str) -> None:
            print(line, flush=True)
            print(line.replace(str(Path.home()), "~"), file=report)

        write(f"xgpt with {flags.model.name} on {flags.devices}")
        tryout = Tryout(flags.model, flags.devices, flags.requests, Path(folder))
        parts = {
            "self-check": tryout.self_check,
            "parity": tryout.parity,
            "swap": tryout.swap,
            "benchmark": tryout.benchmark,
        }
        for title in (title for title in parts if title not in flags.skip):
            write(f"\n{title}")
            for check in _checks_of(parts[title]):
                failures += check.has_passed is False
                mark = {True: "ok", False: "FAILED", None: ""}[check.has_passed]
                write(f"  {mark:6} {check.text}")
        write(f"\n{failures} checks failed.")
    print(f"The report is in {flags.output}.", file=sys.stderr)
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main())
