"""Times one stream with and without speculation, by category of prompt. The engines take turns on each prompt."""

import secrets
import time
from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

from comparison.text_jobs import Questions

import xgpt
from speculation.llama_server import fastest_settings, llama_server
from speculation.pair import MAX_TOKENS, MODES, ModelPair, Text, plan_job, write_trace
from xgpt.cli.tables import print_table
from xgpt.core.units import figure

_PEER = "llama.cpp with the draft"
_EDITING = "editing"  # not one of Spec-Bench's categories, so it is left out of their total


class AnswerTime(NamedTuple):
    tokens: int
    total_s: float
    decode_s: float  # from the first token to the last


_Times = dict[str, list[AnswerTime]]  # by engine


def _timed(client: xgpt.Client, prompt: list[int], temperature: float) -> tuple[list[int], AnswerTime]:
    began_s = time.monotonic()
    chunks = client.stream(
        prompt, max_tokens=MAX_TOKENS, temperature=temperature, seed=1, cache_salt=secrets.token_hex(8)
    )
    answer = next(chunks).token_ids
    first_s = time.monotonic()
    answer += [token for chunk in chunks for token in chunk.token_ids]
    ended_s = time.monotonic()
    return answer, AnswerTime(len(answer), ended_s - began_s, ended_s - first_s)


def _rates(times: Sequence[AnswerTime]) -> tuple[float, float]:
    """Returns the tokens a second while decoding, and over whole requests."""
    tokens, total_s, decode_s = map(sum, zip(*times, strict=True))
    return (tokens - len(times)) / decode_s, tokens / total_s


def _merged(by_category: Mapping[str, _Times], categories: Sequence[str]) -> _Times:
    return {
        engine: [one for name in categories for one in by_category[name][engine]]
        for engine in by_category[categories[0]]
    }


def _print_speeds(title: str, by_category: Mapping[str, _Times]) -> None:
    totals = {
        "arithmetic and code": _merged(by_category, ["math_reasoning", "coding"]),
        "all of Spec-Bench": _merged(by_category, [name for name in by_category if name != _EDITING]),
    }
    engines = [engine for engine in totals["all of Spec-Bench"] if engine != "off"]
    rows = []
    for name, times in {**by_category, **totals}.items():
        plain = _rates(times["off"])
        cells = [
            "{:.2f} ({:.2f})".format(*(rate / own for rate, own in zip(_rates(times[engine]), plain, strict=True)))
            for engine in engines
        ]
        rows.append((name, sum(one.tokens for one in times["off"]), figure(plain[0]), *cells))
    print(f"{title}, measured. Speeds are multiples of that without speculation: decoding (whole requests).")
    print_table(rows, ("category", "tokens", "tokens/s without", *engines))


def _print_predictions(pair: ModelPair, trace: Path, times: _Times) -> None:
    predicted = {
        mode: plan_job(trace, **pair.settings(mode), decode_batch=1).best.predicted.output_tokens_per_s
        for mode in MODES
    }
    measured = {mode: _rates(times[mode])[1] for mode in MODES}
    rows = [
        (mode, *(f"{figure(rates[mode])} ({rates[mode] / rates['off']:.2f})" for rates in (predicted, measured)))
        for mode in MODES
    ]
    print_table(rows, ("tokens/s over whole requests (as a multiple)", "simulated", "measured"))


def measure_streams(pair: ModelPair, questions: Questions, count: int, program: Path | None, trace: Path) -> None:
    """Prints the speeds, greedy and sampled, and writes Spec-Bench's prompts with their greedy answers to `trace`."""
    prompts = questions.by_category(count)
    with ExitStack() as cleanup:
        peer = None
        if program:
            settings = fastest_settings(
                program, pair, [prompts[name][0] for name in ("math_reasoning", "conversation", "coding")]
            )
            print("llama.cpp is fastest with --spec-draft-n-max {} --spec-draft-p-min {}".format(*settings))
            peer = cleanup.enter_context(llama_server(program, pair, settings))
        clients = {mode: cleanup.enter_context(xgpt.start(**pair.settings(mode))) for mode in MODES}
        for temperature, modes in ((0.0, MODES), (0.7, ("off", "draft"))):
            categories = prompts if temperature else prompts | {_EDITING: questions.editing_prompts(count)}
            by_category: dict[str, _Times] = {name: defaultdict(list) for name in categories}
            texts = []
            for index in range(count):
                for name, times in by_category.items():
                    prompt = categories[name][index]
                    answers = []
                    for mode in modes[:: -1 if index % 2 else 1]:
                        answer, answer_time = _timed(clients[mode], prompt, temperature)
                        answers.append(answer)
                        times[mode].append(answer_time)
                    if any(other != answer for other in answers):
                        raise SystemExit(f"speculation has changed the answer to prompt {index} of {name}")
                    if peer and not temperature:
                        times[_PEER].append(AnswerTime(*peer.generate(prompt)))
                    if name != _EDITING:
                        texts.append(Text(prompt, answer))
            _print_speeds(f"One stream, {pair.weights}, temperature {temperature:g}", by_category)
            if not temperature:
                write_trace(trace, texts)
                _print_predictions(pair, trace, _merged(by_category, list(prompts)))
