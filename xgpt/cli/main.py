"""The command line: its flags, and its exit statuses."""

import argparse
import os
import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.metadata import version
from pathlib import Path

from xgpt.core.errors import Error
from xgpt.core.schedule import CONTROLS
from xgpt.serving.host.terminal import set_up_process

INTERRUPTED = 130

_FLAGS = {  # metavar, help
    "devices": (
        "D",
        "auto (default: all GPUs, or else the best split of the cores), cuda:0,1, cpu, or cpu:N for N workers",
    ),
    "ray": ("ADDRESS", "use the machines of the Ray cluster at HOST:PORT, or with `auto` of the one that runs here"),
    "dtype": ("TYPE", "of weights and KV: auto (default: the checkpoint's), float32, float16 or bfloat16"),
    "latency": (
        "BOUND",
        "from a request's encoding to its last token, for 99%% of requests: 10, 500ms, inf (default)",
    ),
    "sla": ("KIND", "who meets --latency: requests (default: 99%% of them), or length (an answer of p99 length)"),
    "ttft": ("BOUND", "on the time to the first token, for 99%% of requests"),
    "tpot": ("BOUND", "on the mean time an output token, for 99%% of requests"),
    "rate": ("R", "plan for R arrivals a second, or for a trace's own with `trace`; bounds then include the queue"),
    "workload": ("W", "the lengths to plan for: S, T, G, C1, C2, fixed:IN,OUT, a trace or a distribution file"),
    "input-column": ("NAME", "of a trace: each request's prompt, or its length"),
    "output-column": ("NAME", "of a trace: each request's answer, or its length"),
    "time-column": ("NAME[:UNIT]", "of a trace: each request's arrival, as a date or in s, ms, us or ns"),
    "kv-memory": ("SIZE", "the most KV memory for each worker, such as 2GiB"),
    "profile": ("FILE", "use this profile in place of the cached one"),
}
_SERVICE = {
    "group": ("NAME", "let this Unix group use the socket too, as clients"),
    "max-waiting": ("N", "past so many waiting requests, a new one gets Overloaded (default: 16384)"),
    "max-wait": ("TIME", "the longest that a request may wait in the queue (default: 10min)"),
    "drain": ("TIME", "after SIGTERM, how long open requests get to end (default: 5min)"),
    "http": ("HOST:PORT", "also serve OpenAI's API, /health and /metrics there, as in 127.0.0.1:8000"),
    "served-model-name": ("NAME", "by which HTTP requests name the model (default: MODEL)"),
    "api-key-file": ("FILE", "the keys that HTTP requests may show, one a line (default: $XGPT_API_KEY)"),
}
_PINS = {
    "policy": ("NAME", ", ".join(CONTROLS)),
    "replicas": ("N", "copies of the pipeline behind one head"),
    "stages": ("N", "pipeline stages of a replica; under WAA, of both sides together"),
    "tp": ("DEGREE[:DEVICES]", "tensor parallelism, on all of a replica's workers or on so many"),
    "encode-batch": ("N", "requests that are encoded together"),
    "decode-batch": ("N", "the most requests that run at once in a replica"),
    "decode-iterations": ("N", "rra: decode iterations between two encode phases"),
    "step-tokens": ("N", "chunked: the most tokens in a step"),
    "micro-batches": ("N", "parts of the decode batch that are in flight together"),
}


_MODULES = {"run": "run", "plan": "planning", "simulate": "planning", "serve": "commands", "profile": "commands"}
_MODULES["doctor"] = "doctor"


def _version(text: str) -> int:
    if not (text.isdecimal() and 0 < int(text) < 2**53):
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number above 0")
    return int(text)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="xgpt",
        description="LLM inference at the highest throughput within a latency bound.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"xgpt {version('xgpt')}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, purpose: str, flags: Sequence[str] = (), *, pins: bool = False) -> argparse.ArgumentParser:
        added = commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
        if flags:
            added.add_argument(
                "model", nargs="?", metavar="MODEL", help="a Hugging Face folder or hub id, or a .gguf file"
            )
        for flag in flags:
            added.add_argument(f"--{flag}", metavar=_FLAGS[flag][0], help=_FLAGS[flag][1])
        if pins:
            group = added.add_argument_group("control variables (the search chooses those that are not given)")
            for flag, (metavar, meaning) in _PINS.items():
                group.add_argument(f"--{flag}", metavar=metavar, help=meaning)
        return added

    run = command("run", "run a file of prompts", list(_FLAGS), pins=True)
    run.add_argument("--input", type=Path, required=True, metavar="FILE", help="JSON Lines, CSV, or a prompt a line")
    run.add_argument("--output", type=Path, metavar="FILE", help="results, as JSON Lines (default: standard output)")
    run.add_argument("--resume", action="store_true", help="keep the results in --output, and run the other lines")
    run.add_argument("--encoding", metavar="NAME", help="of the input, such as cp1252 (default: UTF-8 or UTF-16)")
    run.add_argument("--stats", type=Path, metavar="FILE", help="measured and predicted figures, as JSON")
    serve = command("serve", "serve clients until stopped", list(_FLAGS), pins=True)
    plan = command("plan", "find the best schedule and explain it", list(_FLAGS), pins=True)
    plan.add_argument("--output", type=Path, metavar="FILE", help="store the schedule")
    plan.add_argument("--exhaustive", action="store_true", help="price every point, without branch and bound")
    simulate = command("simulate", "predict what a stored schedule will do", list(_FLAGS))
    plan.add_argument("--report", type=Path, metavar="FILE", help="write the plan as an HTML page, with plots")
    simulate.add_argument("--timeline", type=Path, metavar="FILE", help="write the stages' steps as a Perfetto trace")
    for sub in (plan, simulate):
        sub.add_argument(
            "--cluster",
            metavar="NAME[:COUNT]",
            help="hardware that is not here: a40, a100-80gb, h100-80gb or a device sheet's file, as in a40:4. "
            "MODEL may then be t5-11b, opt-13b, gpt3-39b, gpt3-101b, gpt3-175b or gpt3-341b",
        )
    profile = command("profile", "measure this machine again, and update the cache", ["devices", "ray", "dtype"])
    profile.add_argument("--output", type=Path, metavar="FILE", help="store the profile")
    status = command("status", "show what a server is doing")
    for sub in (run, serve, simulate):
        sub.add_argument("--schedule", required=sub is simulate, metavar="FILE", help="use this stored schedule")
    for flag, (metavar, meaning) in _SERVICE.items():
        serve.add_argument(f"--{flag}", metavar=metavar, help=meaning)
    serve.add_argument(
        "--allow-unauthenticated", action="store_true", default=None, help="serve HTTP beyond loopback without a key"
    )
    for sub in (run, serve):
        sub.add_argument("--hang", metavar="TIME", help="replace workers whose step is this overdue (default: 10)")
    scheduler = command("scheduler", "follow a server's traffic and speed, and swap better schedules in")
    apply = command("apply", "swap a stored schedule into a running server")
    apply.add_argument("file", type=Path, metavar="FILE", help="from xgpt plan --output, or your own")
    apply.add_argument(
        "--schedule-version", type=_version, metavar="N", help="its number; refused unless above the server's"
    )
    doctor = command("doctor", "check this machine's kernels against the reference, and print what a bug report needs")
    doctor.add_argument("--devices", metavar="D", help="auto (default: the CPU and all GPUs), cpu, cuda or cuda:0,1")
    keys = command("keys", "make the keys that a tcp:// endpoint needs, or add to them")
    keys.add_argument("folder", type=Path, metavar="FOLDER")
    for role, right in (("client", "send requests"), ("operator", "change schedules too")):
        keys.add_argument(f"--{role}", action="append", default=[], metavar="NAME", help=f"a key that may {right}")
    for sub in (serve, status, scheduler, apply):
        sub.add_argument(
            "--endpoint", metavar="ADDRESS", help="ipc:///path or tcp://HOST:PORT (default: this user's private socket)"
        )
        sub.add_argument("--key", metavar="FILE", help="for tcp://, from xgpt keys (default: $XGPT_KEY)")
    for sub in (run, serve, plan, simulate, profile, status, scheduler, apply, doctor):
        sub.add_argument("--config", type=Path, metavar="FILE", help="settings as TOML, with a key for each flag")
    for sub in (plan, simulate, profile, status, apply, doctor):
        sub.add_argument("--json", action="store_true", help="print one JSON object in place of tables")
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    flags = _parser().parse_args(arguments)
    set_up_process()
    try:
        # Imported only now, so that --help and `status` do not wait for SciPy.
        module = _MODULES.get(flags.command, "operating")
        status: int = getattr(import_module(f"xgpt.cli.{module}"), flags.command)(flags)
        sys.stdout.flush()
        return status
    except Error as error:
        print(f"xgpt: error: {error}", file=sys.stderr)
        return error.exit_status
    except KeyboardInterrupt:
        print("xgpt: stopped", file=sys.stderr)
        return 0 if flags.command in ("serve", "scheduler") else INTERRUPTED
    except BrokenPipeError:  # as in `xgpt run ... | head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except OSError as error:  # a full disk, too many open files
        print(f"xgpt: error: {error}", file=sys.stderr)
        return 1
