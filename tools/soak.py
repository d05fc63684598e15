"""Sends a server rounds of requests, with cancels and disconnects, and watches its memory, pages and descriptors."""

import argparse
import asyncio
import random
import sys
from collections import Counter
from contextlib import aclosing
from pathlib import Path
from tempfile import TemporaryDirectory

from measurement.commands import descriptors, resident_bytes, server_pid, small_model

import xgpt
from xgpt.cli.tables import print_table

ROUNDS = 10
AT_ONCE = 32
MOST_GROWTH_BYTES = 8 * 2**20  # of any process, over the second half


async def _request(shared: xgpt.AsyncClient, chance: random.Random) -> str:
    prompt, tokens = [chance.randrange(100) for _ in range(chance.randint(1, 200))], chance.randint(2, 64)
    [fate] = chance.choices(
        ["answered", "streamed", "cancelled", "cancelled unstarted", "disconnected"], [4, 2, 2, 1, 1]
    )
    if fate == "answered":
        assert len((await shared.generate(prompt, max_tokens=tokens, ignore_eos=True)).token_ids) == tokens
    elif fate == "cancelled unstarted":
        call = asyncio.create_task(shared.generate(prompt, max_tokens=tokens))
        await asyncio.sleep(0)
        call.cancel()
    else:
        client, left = xgpt.AsyncClient(shared.endpoint) if fate == "disconnected" else shared, tokens
        async with aclosing(
            client.stream(prompt, max_tokens=tokens if fate == "streamed" else 1000, ignore_eos=True)
        ) as chunks:
            while left > 0:
                left -= len((await anext(chunks)).token_ids)
            if fate == "disconnected":
                await client.close()  # first, so that no cancel is sent
    return fate


async def _round(client: xgpt.AsyncClient, requests: int, chance: random.Random, fates: Counter[str]) -> None:
    left = iter(range(requests))

    async def send() -> None:
        for _ in left:
            fate = await _request(client, chance)
            fates[fate] += 1

    await asyncio.gather(*(send() for _ in range(AT_ONCE)))
    await asyncio.sleep(3.5)  # by then an idle pool has shrunk


async def _soak(endpoint: str, requests: int) -> bool:
    chance, fates, samples = random.Random(0), Counter[str](), []
    async with xgpt.AsyncClient(endpoint) as client:
        for _ in range(ROUNDS):
            await _round(client, requests // ROUNDS, chance, fates)
            status = await client.status()
            pids = [server_pid(status), *(worker["pid"] for worker in status["workers"])]
            held = status["kv_pages_used"] + status["running"] + status["waiting"] + status["restarts"]
            samples.append((fates.total(), held, list(map(descriptors, pids)), list(map(resident_bytes, pids))))
    print(", ".join(f"{count} {fate}" for fate, count in fates.most_common()))
    print_table(
        [(done, held, files, [round(size / 2**20, 1) for size in sizes]) for done, held, files, sizes in samples],
        ("requests", "pages and requests left", "descriptors: head, workers", "measured MiB: head, workers"),
    )
    growth = max(last - middle for last, middle in zip(samples[-1][3], samples[ROUNDS // 2 - 1][3], strict=True))
    return growth < MOST_GROWTH_BYTES and all(not held and files == samples[0][2] for _, held, files, _ in samples)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", type=Path, nargs="?", help="default: a small one with random weights")
    parser.add_argument("--requests", type=int, choices=range(ROUNDS, 10**6 + 1), default=10_000, metavar="N")
    flags = parser.parse_args()
    with TemporaryDirectory() as folder:
        settings = {
            "devices": "cpu:2",
            "policy": "waa-c",
            "decode_batch": 24,
            "latency": 60,
            "workload": "fixed:100,32",
        }
        with xgpt.start(flags.model or small_model(folder), endpoint=None, **settings) as server:
            return not asyncio.run(_soak(server.endpoint, flags.requests))


if __name__ == "__main__":
    sys.exit(main())
