"""Sends a server rounds of requests, with cancels and disconnects, and watches its memory, pages and descriptors."""

import argparse
import asyncio
import random
import sys
from collections import Counter
from contextlib import aclosing
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

from measurement.probes import count_descriptors, head_pid, resident_bytes
from measurement.small_model import save_small_text_model

import xgpt
from xgpt.checkpoints.checkpoint import open_checkpoint
from xgpt.checkpoints.tokenizer import read_tokenizer
from xgpt.cli.tables import print_table

ROUNDS = 10
CONCURRENCY = 96
MAX_GROWTH_BYTES = 8 * 2**20  # every process must grow by less than this over the second half of the rounds
# The ways in which a request can end, and how often each is chosen relative to the others.
ENDING_WEIGHTS = {"answered": 49, "streamed": 20, "cancelled": 20, "cancelled unstarted": 10, "disconnected": 1}
GRAMMARS = 80  # the number of different ones, which is more than the server keeps compiled


class IdleSample(NamedTuple):
    """Holds the state of the idle server after a round. Each list has the head first, and then the workers."""

    requests_sent: int
    leftovers: int  # the sum of used KV pages, open requests and worker restarts, which should be 0
    descriptors: list[int]
    resident_bytes: list[int]


def _random_options(generator: random.Random, *, has_tokenizer: bool) -> dict[str, Any]:
    """Returns options that never end an answer. One request in ten is sampled, and one in ten has a grammar."""
    options: dict[str, Any] = {"ignore_eos": True}
    if generator.random() < 0.1:
        options |= {"temperature": 1, "frequency_penalty": 0.5}
    if has_tokenizer and generator.random() < 0.1:
        rarely_high = int(GRAMMARS * generator.random() ** 8)
        options["structured_outputs"] = {"regex": f"([a-z]{{1,4}} and {rarely_high} ){{2000}}"}
    return options


async def _send_request(shared_client: xgpt.AsyncClient, generator: random.Random, *, has_tokenizer: bool) -> str:
    """Sends a random request and ends it in a random way. Returns the name of that ending."""
    shared = [generator.randrange(4)] * generator.choice([0, 32])
    prompt = shared + [generator.randrange(100) for _ in range(generator.randint(1, 40))]
    output_tokens = generator.randint(2, 12)
    options = _random_options(generator, has_tokenizer=has_tokenizer)
    [ending] = generator.choices(list(ENDING_WEIGHTS), list(ENDING_WEIGHTS.values()))
    if ending == "answered":
        completion = await shared_client.generate(prompt, max_tokens=output_tokens, **options)
        assert len(completion.token_ids) == output_tokens
    elif ending == "cancelled unstarted":
        call = asyncio.create_task(shared_client.generate(prompt, max_tokens=output_tokens))
        await asyncio.sleep(0)
        call.cancel()
    else:
        client = xgpt.AsyncClient(shared_client.endpoint) if ending == "disconnected" else shared_client
        # A request that is to be cancelled or disconnected asks for far more tokens than are read.
        max_tokens = output_tokens if ending == "streamed" else 200
        async with aclosing(client.stream(prompt, max_tokens=max_tokens, **options)) as chunks:
            received = 0
            while received < output_tokens:
                chunk = await anext(chunks)
                received += len(chunk.token_ids)
            if ending == "disconnected":
                await client.close()  # before the stream is closed, so that no cancel is sent
    return ending


async def _run_round(
    client: xgpt.AsyncClient, requests: int, generator: random.Random, endings: Counter[str], *, has_tokenizer: bool
) -> None:
    """Sends one round of requests, counts their endings in `endings`, and lets the server become idle."""
    unsent = iter(range(requests))  # shared by all senders

    async def send() -> None:
        for _ in unsent:
            ending = await _send_request(client, generator, has_tokenizer=has_tokenizer)
            endings[ending] += 1

    await asyncio.gather(*(send() for _ in range(CONCURRENCY)))
    await asyncio.sleep(3.5)  # by then an idle KV pool has shrunk


async def _take_sample(client: xgpt.AsyncClient, requests_sent: int) -> IdleSample:
    status = await client.status()
    pids = [head_pid(status), *(worker["pid"] for worker in status["workers"])]
    return IdleSample(
        requests_sent,
        leftovers=status["kv_pages_used"] + status["running"] + status["waiting"] + status["restarts"],
        descriptors=[count_descriptors(pid) for pid in pids],
        resident_bytes=[resident_bytes(pid) for pid in pids],
    )


def _is_leak_free(samples: list[IdleSample]) -> bool:
    if any(sample.leftovers or sample.descriptors != samples[0].descriptors for sample in samples):
        return False
    halfway = samples[ROUNDS // 2 - 1]
    sizes = zip(halfway.resident_bytes, samples[-1].resident_bytes, strict=True)
    return all(final_bytes - halfway_bytes < MAX_GROWTH_BYTES for halfway_bytes, final_bytes in sizes)


async def _soak(endpoint: str, requests: int, *, has_tokenizer: bool) -> bool:
    """Runs all rounds and prints their samples. Returns whether nothing leaked."""
    generator = random.Random(0)
    endings = Counter[str]()
    samples = []
    async with xgpt.AsyncClient(endpoint) as client:
        for _ in range(ROUNDS):
            await _run_round(client, requests // ROUNDS, generator, endings, has_tokenizer=has_tokenizer)
            samples.append(await _take_sample(client, endings.total()))
        accepted_tokens = (await client.status())["accepted_tokens"]
    print(", ".join(f"{count} {ending}" for ending, count in endings.most_common()))
    print(f"{accepted_tokens} proposed tokens were accepted")
    rows = []
    for sample in samples:
        resident_mib = [round(size / 2**20, 1) for size in sample.resident_bytes]
        rows.append((sample.requests_sent, sample.leftovers, sample.descriptors, resident_mib))
    print_table(
        rows, ("requests", "pages and requests left", "descriptors: head, workers", "measured MiB: head, workers")
    )
    return _is_leak_free(samples)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", type=Path, nargs="?", help="default: a small one with random weights")
    parser.add_argument("--requests", type=int, choices=range(ROUNDS, 10**6 + 1), default=10_000, metavar="N")
    flags = parser.parse_args()
    settings = {"devices": "cpu:2", "policy": "waa-c", "decode_batch": 64, "latency": 60, "workload": "fixed:40,8"}
    settings |= {"quantization": "int8", "draft_tokens": 2}
    settings["kv_memory"] = "32MiB"  # the prefix cache fills it in the first rounds, so that later growth is a leak
    with TemporaryDirectory() as folder:
        model = flags.model or save_small_text_model(folder, num_hidden_layers=2)
        has_tokenizer = read_tokenizer(open_checkpoint(Path(model))) is not None
        with xgpt.start(model, endpoint=None, **settings) as server:
            has_passed = asyncio.run(_soak(server.endpoint, flags.requests, has_tokenizer=has_tokenizer))
    return 0 if has_passed else 1


if __name__ == "__main__":
    sys.exit(main())
