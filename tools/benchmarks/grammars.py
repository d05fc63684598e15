"""Measures what a JSON schema costs for each token, against the same requests without it."""

import argparse
import asyncio
import time
from pathlib import Path
from statistics import median, quantiles
from typing import Any

import xgpt
from xgpt.cli.tables import print_table
from xgpt.core.units import figure

TOPICS = ("lighthouses", "bees", "the Moon", "chess", "glaciers", "bread", "volcanoes", "violins")
BOOK = {
    "type": "object",
    "properties": {
        "title": {"type": "string", "maxLength": 60},
        "year_of_publication": {"type": "integer", "minimum": 1800, "maximum": 2030},
        "intended_audience": {"enum": ["children", "adults", "specialists"]},
        "summary": {"type": "string"},
        "keywords": {"type": "array", "items": {"type": "string"}, "maxItems": 4},
    },
    "required": ["title", "year_of_publication", "intended_audience", "summary", "keywords"],
}
FORMAT = {"type": "json_schema", "json_schema": {"schema": {"type": "array", "items": BOOK, "minItems": 9}}}
OUTPUT_TOKENS = 96  # no answer can end sooner, so the batch stays full


async def _token_s(client: xgpt.AsyncClient, batch: int, **options: Any) -> float:
    """Returns the time from sending a batch to its last token, for each token of one answer."""
    questions = (f"List books about {TOPICS[index % len(TOPICS)]} as JSON." for index in range(batch))
    began_s = time.monotonic()
    answers = await asyncio.gather(
        *(
            client.chat([{"role": "user", "content": question}], max_tokens=OUTPUT_TOKENS, ignore_eos=True, **options)
            for question in questions
        )
    )
    assert all(len(answer.token_ids) == OUTPUT_TOKENS for answer in answers)
    return (time.monotonic() - began_s) / OUTPUT_TOKENS


async def _measure(endpoint: str, batch: int, rounds: int, temperature: float) -> tuple[str, str, str]:
    """Returns the cells of one row. The two kinds of request take turns to be first."""
    times_s: dict[bool, list[float]] = {False: [], True: []}
    async with xgpt.AsyncClient(endpoint) as client:
        await _token_s(client, batch, response_format=FORMAT)  # this compiles the schema and caches the prompts
        for number in range(rounds):
            for has_schema in (False, True) if number % 2 else (True, False):
                format = FORMAT if has_schema else None
                token_s = await _token_s(client, batch, response_format=format, temperature=temperature, seed=number)
                times_s[has_schema].append(token_s)
    low, middle, high = quantiles(ours / plain for plain, ours in zip(times_s[False], times_s[True], strict=True))
    plain_ms, schema_ms = (figure(1e3 * median(times_s[has_schema])) for has_schema in (False, True))
    return plain_ms, schema_ms, f"{middle:.3f} ({low:.3f} to {high:.3f})"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", type=Path, help="a chat model's folder or .gguf file")
    parser.add_argument("--batch", type=int, choices=range(1, 65), default=8, metavar="N")
    parser.add_argument("--rounds", type=int, choices=range(2, 101), default=10, metavar="N")
    flags = parser.parse_args()
    rows = []
    for speculation, draft_tokens in (("off", 0), ("on", None)):
        with xgpt.start(flags.model, devices="cpu:1", draft_tokens=draft_tokens) as server:
            for temperature in (0, 0.7):
                cells = asyncio.run(_measure(server.endpoint, flags.batch, flags.rounds, temperature))
                rows.append((speculation, temperature, *cells))
    print_table(rows, ("speculation", "temperature", "measured, ms a token", "with the schema", "ratio (quartiles)"))


if __name__ == "__main__":
    main()
