"""Runs the demo's questions through `xgpt run`, and prints each with its answer as soon as that is ready."""

import argparse
import json
import os
import shlex
import subprocess
import sys
import textwrap
from pathlib import Path
from typing import Any

PROMPTS = Path(__file__).with_name("demo_prompts.jsonl")
NO_SCHEDULE_STATUS = 3  # xgpt's exit status when no schedule meets the latency bound


def _format_answer(result: dict[str, Any]) -> str:
    """Returns a result's text or error as an indented paragraph. An answer that was cut short ends in dots."""
    words = result["text" if "text" in result else "error"].split()
    answer = " ".join(words)
    if result.get("finish_reason") == "length":
        answer += " ..."
    return textwrap.indent(textwrap.fill(answer, 96), "    ")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model")
    parser.add_argument("--latency", required=True)
    flags = parser.parse_args()
    questions = [json.loads(line)["messages"][0]["content"] for line in PROMPTS.read_text().splitlines()]
    arguments = ["run", flags.model, "--input", os.path.relpath(PROMPTS), "--latency", flags.latency]
    print("$ xgpt", shlex.join(arguments), flush=True)
    with subprocess.Popen([sys.executable, "-m", "xgpt", *arguments], stdout=subprocess.PIPE) as run:
        assert run.stdout
        for line in run.stdout:
            result = json.loads(line)
            print(questions[result["index"]], _format_answer(result), sep="\n", flush=True)
    if run.returncode == NO_SCHEDULE_STATUS:
        print("Give a looser bound, as in: make demo LATENCY=20", file=sys.stderr)
    return run.returncode


if __name__ == "__main__":
    try:
        sys.exit(main())
    except KeyboardInterrupt:
        sys.exit(130)
