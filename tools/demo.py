"""Runs the demo's questions through `xgpt run`, and shows each with its answer as it comes."""

import argparse
import json
import os
import shlex
import subprocess
import sys
import textwrap
from pathlib import Path

PROMPTS = Path(__file__).with_name("demo_prompts.jsonl")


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
            answer = " ".join(result.get("text", result.get("error")).split())
            answer += " ..." if result.get("finish_reason") == "length" else ""
            print(questions[result["index"]], textwrap.indent(textwrap.fill(answer, 96), "    "), sep="\n", flush=True)
    if run.returncode == 3:
        print("Give a looser bound, as in: make demo LATENCY=20", file=sys.stderr)
    return run.returncode


if __name__ == "__main__":
    try:
        sys.exit(main())
    except KeyboardInterrupt:
        sys.exit(130)
