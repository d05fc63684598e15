"""Measures speculative decoding's figures in docs/performance.md, on SmolLM2-1.7B. Run it on an idle machine."""

import argparse
import json
import sys
from pathlib import Path

from comparison.peers import PEERS_FOLDER, PeerFailed
from comparison.text_jobs import Questions
from speculation.loads import measure_bounds, measure_loads
from speculation.pair import ModelPair, Text
from speculation.streams import measure_streams

from xgpt.core.errors import Error

_PARTS = ("streams", "bounds", "loads")
_LOAD_PROMPTS = 40  # of each category


def _run(flags: argparse.Namespace) -> None:
    pair = ModelPair(flags.weights)
    questions = Questions(flags.questions, pair.folder)
    PEERS_FOLDER.mkdir(exist_ok=True)
    trace = PEERS_FOLDER / f"answers-{flags.weights}.jsonl"
    pair.profile(PEERS_FOLDER / f"profile-{flags.weights}.json")
    parts = flags.only or _PARTS
    if "streams" in parts:
        measure_streams(pair, questions, flags.prompts, flags.llama_server, trace)
    if "bounds" in parts:
        if not trace.exists():
            sys.exit("the bounds need the answers of the streams; run those first")
        texts = [Text(**json.loads(line)) for line in trace.read_text().splitlines()]
        measure_bounds(pair, trace, texts, flags.plot)
    if "loads" in parts:
        by_category = questions.by_category(_LOAD_PROMPTS).values()
        prompts = dict.fromkeys(tuple(prompt) for same_index in zip(*by_category, strict=True) for prompt in same_index)
        measure_loads(pair, list(map(list, prompts)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("questions", type=Path, help="question.jsonl, from github.com/hemingkx/Spec-Bench")
    parser.add_argument("--weights", choices=("16-bit", "Q4_0"), default="16-bit")
    parser.add_argument("--prompts", type=int, choices=range(1, 11), default=3, metavar="N", help="of each category")
    parser.add_argument("--llama-server", type=Path, metavar="PROGRAM", help="compare with this build of llama.cpp")
    parser.add_argument("--plot", type=Path, metavar="FILE", help="draw the throughput against the bound")
    parser.add_argument("--only", choices=_PARTS, action="append", help="run only this part")
    try:
        _run(parser.parse_args())
    except (Error, PeerFailed, OSError) as error:
        sys.exit(str(error))


if __name__ == "__main__":
    main()
