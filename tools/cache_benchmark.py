"""Measures the prefix cache's figures in docs/performance.md. Run it on an idle machine."""

import argparse
import json
import secrets
import sys
import time
from collections import deque
from collections.abc import Callable
from itertools import count
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from measurement.commands import loadgen_json, xgpt_json
from measurement.probes import read_metric
from measurement.summaries import median_and_range

import xgpt
from xgpt.batching.batcher import Batcher
from xgpt.batching.steps import SequenceState, Step
from xgpt.cli.tables import print_table
from xgpt.core.layout import Stage
from xgpt.core.memory import Pool
from xgpt.core.schedule import Schedule
from xgpt.core.units import figure
from xgpt.planning.workloads.reading import named_workload
from xgpt.serving.head.page_keys import PageKeys

_ROUNDS = 3
_OVERHEAD_ROUNDS = 40
_TRACE_DIVISOR = 32  # Mooncake's lengths are divided by this, so its blocks of 512 tokens become 16
_REPLAY_KV_MEMORY = "4GB"  # less than the scaled trace needs on the 135M model, so that pages are evicted
_PAGE_TOKENS = 32


def _random_tokens(generator: np.random.Generator, tokens: int) -> list[int]:
    prompt: list[int] = generator.integers(1000, size=tokens).tolist()
    return prompt


def measure_turns(flags: argparse.Namespace) -> None:
    """Times the first token of later turns, with the conversation in the cache and under a salt that has nothing."""
    generator = np.random.default_rng(0)
    times_s = []
    with xgpt.start(flags.model, devices="cpu:1") as client:

        def send(prompt: list[int], salt: str, output_tokens: int) -> tuple[float, list[int]]:
            """Returns the time to the first token, and the answer."""
            sent_at_s = time.monotonic()
            chunks = client.stream(prompt, max_tokens=output_tokens, ignore_eos=True, cache_salt=salt)
            answer = next(chunks).token_ids
            first_token_s = time.monotonic() - sent_at_s
            return first_token_s, answer + [token for chunk in chunks for token in chunk.token_ids]

        for _ in range(_ROUNDS):
            tokens = _random_tokens(generator, 770)  # as in the comparison's conversations
            tokens += send(tokens, "", 32)[1]
            for _ in range(2):
                tokens += _random_tokens(generator, 20)
                cold_s, _ = send(tokens, secrets.token_hex(8), 1)
                warm_s, answer = send(tokens, "", 32)
                times_s.append((cold_s, warm_s, cold_s / warm_s))
                tokens += answer
    header = ("a later turn's first token: cold, s", "cached, s", "ratio (measured)")
    print_table([tuple(map(median_and_range, zip(*times_s, strict=True)))], header)


def _speed_ratios(model: Path, kv_memory: str | None, warm_up_rounds: int) -> list[float]:
    """Sends the same short jobs, whose requests share nothing, to a server with the cache and to one without."""
    generator = np.random.default_rng(0)
    lengths = named_workload("S", 4).sample
    settings: dict[str, Any] = {"devices": "cpu:1", "policy": "prefill-first", "decode_batch": len(lengths)}
    settings |= {"kv_memory": kv_memory, "draft_tokens": 0}
    ratios = []
    with (
        xgpt.start(model, **settings) as cached,
        xgpt.start(model, **settings, no_prefix_cache=True) as uncached,
    ):
        for index in range(warm_up_rounds + _OVERHEAD_ROUNDS):
            prompts = [_random_tokens(generator, prompt_tokens) for prompt_tokens, _ in lengths]
            job_s = {}
            for client in (cached, uncached) if index % 2 else (uncached, cached):
                started_at_s = time.monotonic()
                client.generate_many(prompts, max_tokens=32, ignore_eos=True)
                job_s[client] = time.monotonic() - started_at_s
            ratios.append(job_s[uncached] / job_s[cached])
    return ratios[warm_up_rounds:]


def measure_overhead(flags: argparse.Namespace) -> None:
    """Compares the speeds while the cache grows into memory that was never touched, and once the pool is full."""
    rows = []
    for label, kv_memory, warm_up_rounds in (("growing", None, 0), ("full", "256MB", 12)):
        ratios = _speed_ratios(flags.model, kv_memory, warm_up_rounds)
        low, high = np.percentile(ratios, [25, 75])
        rows.append((label, f"{median(ratios):.3f}", f"{low:.3f} to {high:.3f}"))
    print_table(rows, ("the cache is", "speed with it over that without: median (measured)", "quartiles"))


def _accounting_us(pool_pages: int, *, has_cache: bool) -> float:
    """Returns the processor time that keys and batcher take for an output token, once the whole pool is cached."""
    schedule = Schedule(stages=(Stage(layers=1),), policy="prefill-first", decode_batch=16)
    batcher = Batcher(schedule, Pool(pool_pages, _PAGE_TOKENS))
    pages = batcher.queues[0].pages
    if has_cache:
        pages.release([pages.take() for _ in range(pool_pages)], [secrets.token_bytes(32) for _ in range(pool_pages)])
    open_requests: dict[SequenceState, tuple[PageKeys, list[int]]] = {}
    numbers = count()
    recent_prompts = deque[list[int]](maxlen=20)
    output_tokens = 0
    started_at_s = time.process_time()
    while output_tokens < 200_000:
        while len(batcher.waiting) < 4:
            number = next(numbers)
            shared = recent_prompts[0][:128] if number % 2 else []  # half of the requests have hits
            prompt = shared + [number] * (256 - len(shared))
            recent_prompts.append(prompt)
            page_keys = PageKeys("", _PAGE_TOKENS)
            sequence = batcher.add(len(prompt), keys=page_keys.new_keys(prompt) if has_cache else None)
            open_requests[sequence] = (page_keys, list(prompt))
        for work in batcher.poll(0):
            assert isinstance(work, Step)
            for _, sequence in batcher.complete(work.id):
                output_tokens += 1
                page_keys, tokens = open_requests[sequence]
                tokens.append(0)
                if has_cache:
                    sequence.keys += page_keys.new_keys(tokens)
                if sequence.output_tokens == 64:
                    batcher.remove(sequence)
                    del open_requests[sequence]
    return 1e6 * (time.process_time() - started_at_s) / output_tokens


def measure_accounting(flags: argparse.Namespace) -> None:
    """Times the head's page accounting by the size of the cache. It needs no model."""
    sizes = [0, 1_000, 100_000, 1_000_000]
    rounds = [[_accounting_us(size or 1_000, has_cache=size > 0) for size in sizes] for _ in range(_ROUNDS)]
    rows = [(size, median_and_range(times_us)) for size, *times_us in zip(sizes, *rounds, strict=True)]
    print_table(rows, ("cached pages", "microseconds an output token (measured)"))


def _scale_down(source: Path, target: Path) -> int:
    """Writes the trace with shorter lengths, and returns its number of requests."""
    records = [json.loads(line) for line in source.read_text(encoding="utf-8-sig").splitlines() if line.strip()]
    with target.open("w") as file:
        for record in records:
            lengths = {name: -(-record[name] // _TRACE_DIVISOR) for name in ("input_length", "output_length")}
            print(json.dumps(record | lengths), file=file)
    return len(records)


def measure_replay(flags: argparse.Namespace) -> None:
    """Plans for the scaled-down trace with a new profile, and sends it to a server whose queue stays full."""
    with TemporaryDirectory() as folder:
        trace, profile, schedule = (Path(folder, name) for name in ("trace.jsonl", "profile.json", "schedule.json"))
        try:
            requests = _scale_down(flags.trace, trace)
        except (OSError, ValueError, LookupError, TypeError) as error:
            sys.exit(f"{flags.trace} is not a trace in Mooncake's format: {error!r}")
        xgpt_json("profile", flags.model, "--devices", "cpu:1", "--output", profile)
        plan_flags = ["--profile", profile, "--workload", trace, "--kv-memory", _REPLAY_KV_MEMORY, "--decode-batch", 16]
        predicted = xgpt_json("plan", flags.model, *plan_flags, "--output", schedule)["predicted"]
        with xgpt.start(
            flags.model,
            schedule=schedule,
            profile=profile,
            kv_memory=_REPLAY_KV_MEMORY,
            draft_tokens=0,
            http="127.0.0.1:0",
        ) as client:
            load_flags = ["--workload", trace, "--requests", requests, "--concurrency", 64, "--no-stream"]
            measured = loadgen_json("--endpoint", client.endpoint, *load_flags)
            url = client.status()["http"]
            steps_s = [read_metric(url, "step_seconds_total", source=source) for source in ("predicted", "measured")]
    rows = [
        ("hit rate", f"{predicted['cache_hit_rate']:.1%}", f"{measured['cache_hit_rate']:.1%}"),
        ("requests/s", figure(predicted["throughput_rps"]), figure(measured["throughput_rps"])),
        ("seconds of the steps that ran", *map(figure, steps_s)),
    ]
    print_table(rows, (f"{requests} requests", "simulated", "measured"))


def main() -> None:
    parts: dict[str, Callable[[argparse.Namespace], None]] = {
        "turns": measure_turns,
        "overhead": measure_overhead,
        "accounting": measure_accounting,
        "replay": measure_replay,
    }
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("model", type=Path, help="a Hugging Face folder or a GGUF file")
    parser.add_argument(
        "--trace",
        type=Path,
        help="for the replay: a part of conversation_trace.jsonl, from github.com/kvcache-ai/Mooncake",
    )
    parser.add_argument("--only", choices=parts, action="append", help="run only this part")
    flags = parser.parse_args()
    chosen = flags.only or [name for name in parts if flags.trace or name != "replay"]
    if "replay" in chosen and not flags.trace:
        parser.error("the replay needs --trace")
    for name in chosen:
        parts[name](flags)


if __name__ == "__main__":
    main()
