"""Defines the subcommands and flags of the xgpt command.

A flag that is also a setting is left as text, or None if it is absent. `flags.py` then merges these flags with the
--config file, and `Settings` validates them and supplies the defaults.
"""

import argparse
from argparse import ArgumentParser
from collections.abc import Iterable
from importlib.metadata import version
from pathlib import Path

from xgpt.core.schedule import CONTROLS
from xgpt.files import vllm_settings

# Each of these three tables maps a flag's name to its metavar and its help.
_PLANNING_FLAGS = {
    "revision": ("NAME", "the branch, tag or commit of a model on the hub"),
    "max-model-len": ("N", "a context shorter than the model's own, in tokens, such as 4096 or 8K"),
    "chat-template": ("FILE", "a Jinja template in place of the checkpoint's own"),
    "devices": (
        "D",
        "auto (default: all GPUs, or else the best split of the cores), cuda:0,1, cpu, or cpu:N for N workers",
    ),
    "ray": ("ADDRESS", "use the machines of the Ray cluster at HOST:PORT, or with `auto` of the one that runs here"),
    "dtype": (
        "TYPE",
        "the type of weights and KV: auto (default: the checkpoint's), float32, float16 or bfloat16; "
        "naming one expands a quantized checkpoint",
    ),
    "quantization": ("TYPE", "quantize float weights on loading: int8 or int4, and with --cluster also fp8"),
    "kv-cache-dtype": ("TYPE", "auto (default: as --dtype), or with --cluster fp8"),
    "draft": (
        "MODEL",
        "a small model with the same tokenizer, whose proposals may speed decoding up; answers stay the same",
    ),
    "draft-acceptance": (
        "SHARE",
        "the share of tokens that the draft predicts, such as 0.8 (default: measured or assumed)",
    ),
    "latency": (
        "BOUND",
        "from a request's encoding to its last token, for 99%% of requests: 10, 500ms, inf (default)",
    ),
    "sla": ("KIND", "who meets --latency: requests (default: 99%% of them), or length (an answer of p99 length)"),
    "ttft": ("BOUND", "a bound on the time to the first token, for 99%% of requests"),
    "tpot": ("BOUND", "a bound on the mean time per output token, for 99%% of requests"),
    "rate": ("R", "plan for R arrivals a second, or for a trace's own with `trace`; bounds then include the queue"),
    "workload": ("W", "the lengths to plan for: S, T, G, C1, C2, fixed:IN,OUT, a trace or a distribution file"),
    "input-column": ("NAME", "the trace's column with each request's prompt, or its length"),
    "output-column": ("NAME", "the trace's column with each request's answer, or its length"),
    "time-column": (
        "NAME[:UNIT]",
        "the trace's column with each request's arrival, as a date or in days, s, ms, us or ns",
    ),
    "kv-memory": ("SIZE", "the maximum KV memory of each worker, such as 2GiB"),
    "profile": ("FILE", "use this profile in place of the cached one"),
}
_SERVING_FLAGS = {
    "group": ("NAME", "let this Unix group use the socket too, as clients"),
    "max-waiting": ("N", "the maximum number of waiting requests; further ones get Overloaded (default: 16384)"),
    "max-wait": ("TIME", "the longest that a request may wait in the queue (default: 10min)"),
    "drain": ("TIME", "after SIGTERM, how long open requests get to end (default: 5min)"),
    "http": ("HOST:PORT", "also serve the HTTP APIs, /health and /metrics there, as in 127.0.0.1:8000"),
    "host": ("HOST", "serve HTTP on this address (default: 127.0.0.1)"),
    "port": ("PORT", "serve HTTP on this port (default: 8000)"),
    "ssl-certfile": ("FILE", "serve HTTPS with this certificate, in PEM format"),
    "ssl-keyfile": ("FILE", "its private key, unless that is in the same file"),
    "served-model-name": ("NAME", "the model's name in HTTP requests (default: MODEL)"),
    "api-key-file": ("FILE", "the API keys that HTTP requests may use, one per line (default: $XGPT_API_KEY)"),
}
# A pin fixes one variable of the schedule, so that the search does not choose it.
_PIN_FLAGS = {
    "policy": ("NAME", ", ".join(CONTROLS)),
    "replicas": ("N", "copies of the pipeline behind one head"),
    "stages": ("N", "pipeline stages of a replica; under WAA, of both sides together"),
    "tp": ("DEGREE[:DEVICES]", "tensor parallelism, on all of a replica's workers or on DEVICES of them"),
    "encode-batch": ("N", "requests that are encoded together"),
    "decode-batch": ("N", "the maximum number of requests that run at once in a replica"),
    "decode-iterations": ("N", "rra: decode iterations between two encode phases"),
    "step-tokens": ("N", "chunked: the maximum number of tokens in a step"),
    "micro-batches": ("N", "parts of the decode batch that are in flight together"),
    "draft-tokens": ("K", "the maximum number of proposals for a request in a step; 0 turns speculative decoding off"),
}
_VLLM_SHORT_FLAGS = {"tensor_parallel_size": ["-tp"], "pipeline_parallel_size": ["-pp"], "data_parallel_size": ["-dp"]}


def _schedule_version(text: str) -> int:
    if not (text.isdecimal() and 0 < int(text) < 2**53):
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number above 0")
    return int(text)


def _add_model(command: ArgumentParser, flag_names: Iterable[str] = _PLANNING_FLAGS) -> None:
    """Adds the MODEL argument and the named planning flags, by default all of them."""
    command.add_argument(
        "model",
        nargs="?",
        metavar="MODEL",
        help="a Hugging Face folder or hub id, a .gguf file, or OWNER/REPO:QUANT for one on the hub",
    )
    command.add_argument("--model", dest="model_flag", help=argparse.SUPPRESS)
    for name in flag_names:
        metavar, help_text = _PLANNING_FLAGS[name]
        command.add_argument(f"--{name}", metavar=metavar, help=help_text)


def _add_pins(command: ArgumentParser) -> None:
    group = command.add_argument_group("control variables (the search chooses those that are not given)")
    for name, (metavar, help_text) in _PIN_FLAGS.items():
        group.add_argument(f"--{name}", metavar=metavar, help=help_text)
    _add_vllm_flags(command)


def _add_vllm_flags(command: ArgumentParser) -> None:
    """Adds vLLM's flags, which docs/migrating.md lists. The help leaves them out."""
    for name in vllm_settings.NAMES:
        flags = [vllm_settings.flag_of(name), *_VLLM_SHORT_FLAGS.get(name, ())]
        action = "store_true" if name in vllm_settings.SWITCHES else "store"
        command.add_argument(*flags, action=action, default=None, help=argparse.SUPPRESS)


def _add_file(command: ArgumentParser, flag: str, help_text: str, *, required: bool = False) -> None:
    command.add_argument(flag, type=Path, required=required, metavar="FILE", help=help_text)


def _add_schedule(command: ArgumentParser, *, required: bool = False) -> None:
    command.add_argument("--schedule", required=required, metavar="FILE", help="use this stored schedule")


def _add_switch(command: ArgumentParser, flag: str, help_text: str) -> None:
    # A default of False would override the --config file.
    command.add_argument(flag, action="store_true", default=None, help=help_text)


def _add_request_defaults(command: ArgumentParser) -> None:
    _add_switch(command, "--separate-reasoning", "return a model's reasoning apart from its answer, in every chat")
    _add_switch(command, "--generation-config", "take the defaults of temperature, top_p and top_k from the checkpoint")


def _add_prefix_cache(command: ArgumentParser) -> None:
    _add_switch(
        command, "--no-prefix-cache", "encode every prompt in full, even if an earlier one began in the same way"
    )


def _add_hang(command: ArgumentParser) -> None:
    command.add_argument("--hang", metavar="TIME", help="replace workers whose step is this overdue (default: 10)")


def _add_cluster(command: ArgumentParser) -> None:
    command.add_argument(
        "--cluster",
        action="append",
        metavar="NAME[:COUNT]",
        help="hardware that is not here, as in h100:4: a10g, a40, a100, b200, h100, h200, l4, l40s, mi300x, rtx4090, "
        "rtxpro6000, or a device sheet's file. Given several, plan compares them. "
        "MODEL may then be a config.json, or t5-11b, opt-13b, gpt3-39b, gpt3-101b, gpt3-175b or gpt3-341b",
    )
    _add_switch(command, "--enable-expert-parallel", "with --cluster: the replicas divide the experts, as in vLLM")


def _add_replay(command: ArgumentParser) -> None:
    _add_switch(command, "--replay", "run the --workload once, at its own times; delays include the queue")
    _add_file(command, "--request-times", "with --replay: write each request's predicted times, as CSV")


def _add_endpoint(command: ArgumentParser) -> None:
    command.add_argument(
        "--endpoint", metavar="ADDRESS", help="ipc:///path or tcp://HOST:PORT (default: this user's private socket)"
    )
    command.add_argument("--key", metavar="FILE", help="for tcp://, from xgpt keys (default: $XGPT_KEY)")


def _add_config(command: ArgumentParser) -> None:
    _add_file(command, "--config", "settings as TOML, with a key for each flag")


def _add_json(command: ArgumentParser) -> None:
    command.add_argument("--json", action="store_true", help="print one JSON object in place of tables")


def _define_run(command: ArgumentParser) -> None:
    _add_model(command)
    _add_prefix_cache(command)
    _add_pins(command)
    _add_file(command, "--input", "JSON Lines, an OpenAI Batch file, CSV, or one prompt per line", required=True)
    _add_file(command, "--output", "results, as JSON Lines (default: standard output)")
    command.add_argument("--resume", action="store_true", help="keep the results in --output, and run the other lines")
    command.add_argument(
        "--encoding", metavar="NAME", help="the input's encoding, such as cp1252 (default: UTF-8 or UTF-16)"
    )
    _add_switch(command, "--chat", "send each text prompt as a user's message, through the model's chat template")
    _add_request_defaults(command)
    _add_file(command, "--stats", "measured and predicted figures, as JSON")
    _add_schedule(command)
    _add_hang(command)
    _add_config(command)


def _define_serve(command: ArgumentParser) -> None:
    _add_model(command)
    _add_prefix_cache(command)
    _add_pins(command)
    _add_schedule(command)
    for name, (metavar, help_text) in _SERVING_FLAGS.items():
        command.add_argument(f"--{name}", metavar=metavar, help=help_text)
    command.add_argument("--api-key", action="append", metavar="KEY", help="an API key itself; may be repeated")
    command.add_argument(
        "--allowed-origins",
        action="append",
        metavar="ORIGINS",
        help="web pages that may use the HTTP APIs, as in https://a.example,http://localhost:3000",
    )
    _add_switch(command, "--allow-unauthenticated", "serve HTTP beyond loopback without a key")
    _add_request_defaults(command)
    _add_hang(command)
    _add_endpoint(command)
    _add_config(command)


def _define_plan(command: ArgumentParser) -> None:
    _add_model(command)
    _add_prefix_cache(command)
    _add_pins(command)
    _add_file(command, "--output", "store the schedule")
    command.add_argument("--exhaustive", action="store_true", help="evaluate every schedule, without branch and bound")
    _add_file(command, "--report", "write the plan as an HTML page, with plots")
    _add_replay(command)
    _add_cluster(command)
    command.add_argument(
        "--price", action="append", metavar="NAME=DOLLARS", help="a device's price for an hour; may be repeated"
    )
    command.add_argument("--emit", metavar="vllm", help="search only what vLLM can do, and print its command line")
    _add_config(command)
    _add_json(command)


def _define_simulate(command: ArgumentParser) -> None:
    _add_model(command)
    _add_prefix_cache(command)
    _add_file(command, "--timeline", "write the stages' steps as a Perfetto trace")
    _add_replay(command)
    _add_cluster(command)
    _add_schedule(command, required=True)
    _add_config(command)
    _add_json(command)


def _define_profile(command: ArgumentParser) -> None:
    _add_model(command, ["revision", "max-model-len", "devices", "ray", "dtype", "quantization", "draft"])
    _add_file(command, "--output", "store the profile")
    _add_file(command, "--sheet", "on GPUs: where to write their device sheet, for --cluster (default: in the cache)")
    _add_config(command)
    _add_json(command)


def _define_status(command: ArgumentParser) -> None:
    _add_endpoint(command)
    _add_config(command)
    _add_json(command)


def _define_scheduler(command: ArgumentParser) -> None:
    _add_endpoint(command)
    _add_config(command)


def _define_apply(command: ArgumentParser) -> None:
    command.add_argument("file", type=Path, metavar="FILE", help="from xgpt plan --output, or your own")
    command.add_argument(
        "--schedule-version",
        type=_schedule_version,
        metavar="N",
        help="the schedule's version, which must be above the server's current one",
    )
    _add_endpoint(command)
    _add_config(command)
    _add_json(command)


def _define_doctor(command: ArgumentParser) -> None:
    command.add_argument("--devices", metavar="D", help="auto (default: the CPU and all GPUs), cpu, cuda or cuda:0,1")
    _add_config(command)
    _add_json(command)


def _define_keys(command: ArgumentParser) -> None:
    command.add_argument("folder", type=Path, metavar="FOLDER")
    for role, permission in (("client", "send requests"), ("operator", "change schedules too")):
        help_text = f"a key that may {permission}"
        command.add_argument(f"--{role}", action="append", default=[], metavar="NAME", help=help_text)


def build_parser() -> ArgumentParser:
    parser = ArgumentParser(
        prog="xgpt",
        description="LLM inference at the highest throughput within a latency bound.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"xgpt {version('xgpt')}")
    subparsers = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, purpose: str) -> ArgumentParser:
        return subparsers.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)

    _define_run(command("run", "run a file of prompts"))
    _define_serve(command("serve", "serve clients until stopped"))
    _define_plan(command("plan", "find the best schedule and explain it"))
    _define_simulate(command("simulate", "predict what a stored schedule will do"))
    _define_profile(command("profile", "measure this machine again, and update the cache"))
    _define_status(command("status", "show what a server is doing"))
    _define_scheduler(command("scheduler", "follow a server's traffic and speed, and swap better schedules in"))
    _define_apply(command("apply", "swap a stored schedule into a running server"))
    _define_doctor(
        command("doctor", "check this machine's kernels against the reference, and print what a bug report needs")
    )
    _define_keys(command("keys", "make the keys that a tcp:// endpoint needs, or add to them"))
    return parser
