"""Reads the device sheet that --cluster names: the constants of a GPU and its links."""

import os
import re
import tomllib
from importlib.resources import files
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, field_validator

from xgpt.core.device import PAGE_TOKENS
from xgpt.core.errors import InvalidRequest
from xgpt.core.layout import MAX_WORKERS, WorkerCount
from xgpt.core.record import Record
from xgpt.core.units import parse_bytes
from xgpt.files.stored import parse_stored, read_toml_or_json

Rate = Annotated[float, Field(ge=1e6, le=1e20, strict=True)]  # bytes or operations per second
Delay = Annotated[float, Field(ge=0, le=1, strict=True)]  # seconds

_SHORT_NAMES = {"a100": "a100-80gb", "h100": "h100-80gb"}


class Compute(Record):
    """Holds the rates that one device reaches in practice on 16-bit values, and its fixed delays."""

    flops: Rate  # of matrix products
    weight_bytes_per_s: Rate  # at which matrix products read their weights
    # How sharp the roofline is. At 1, memory time and arithmetic time add up; the higher, the more they overlap.
    knee: Annotated[float, Field(ge=1, le=16)]
    elementwise_bytes_per_s: Rate  # of norms, residuals and activation functions
    attention_flops: Rate  # of attention over prompts
    kv_bytes_per_s: Rate  # at which attention reads KV
    kernel_s: Delay  # the minimum time of a kernel
    attention_s: Delay  # the minimum time of a layer's attention
    step_s: Delay  # the host's time for each step
    request_s: Delay  # the host's time for each request of a step


class LinkSpec(Record):
    """Holds the speed of one kind of link, for a send from one device to another and for an all-reduce (a sum)."""

    send_s: Delay  # the latency of a send
    send_bytes_per_s: Rate
    sum_s: Delay  # the latency that each further device adds to an all-reduce; between machines, each further machine
    sum_bytes_per_s: Rate


class Network(LinkSpec):
    """Describes the links between machines. The rates are those of one network adapter."""

    adapters: Annotated[int, Field(ge=1, le=MAX_WORKERS)]  # in each machine


class Sheet(Record):
    """Describes a cluster of identical devices, so that it can be planned for without a profile."""

    format: Literal[1] = 1
    name: str = Field(min_length=1, max_length=40)
    devices: WorkerCount | None = None  # the cluster's size, unless the flag gives one
    machine_devices: WorkerCount  # the devices in each machine
    memory: Annotated[int, BeforeValidator(parse_bytes)]  # the bytes of each device
    page_tokens: Annotated[int, Field(ge=1, le=1024)] = PAGE_TOKENS
    compute: Compute
    inside: LinkSpec  # the links within a machine
    between: Network  # the links between machines

    @field_validator("memory")
    @classmethod
    def _check_memory(cls, memory: int) -> int:
        if not 2**30 <= memory <= 2**50:
            raise ValueError(f'{memory} bytes is not the size of a device; write it as in "48GiB"')
        return memory


def _shipped_sheets() -> dict[str, dict[str, Any]]:
    """Returns the fields of each sheet that comes with xgpt, by its name."""
    sheets = {}
    for file in sorted((files("xgpt.configs") / "devices").iterdir(), key=lambda file: file.name):
        if file.name.endswith(".toml"):
            sheets[file.name.removesuffix(".toml")] = tomllib.loads(file.read_text())
    return sheets


def _shipped_name(name: str) -> str:
    """Returns a device's name as the shipped sheets spell it."""
    spelled = re.sub(r"[\s_]+", "-", name.strip().lower())
    return _SHORT_NAMES.get(spelled, spelled)


def _name_and_count(cluster: str) -> tuple[str, int | None]:
    cluster = cluster.strip()
    match = re.fullmatch(r"(.*):\s*(\d{1,9})", cluster)
    return (match[1], int(match[2])) if match else (cluster, None)


def sheet_file(cluster: str) -> Path | None:
    """Returns the user's file that a --cluster value names, or None if it names a shipped sheet or no existing file."""
    name, _ = _name_and_count(cluster)
    path = os.path.expanduser(name)
    return Path(path) if name.lower() not in _shipped_sheets() and os.path.exists(path) else None


def _read_user_sheet(path: Path) -> Sheet:
    """Reads a user's sheet. If its `like` key names a shipped sheet, that sheet supplies what the file leaves out."""
    fields = read_toml_or_json(path)
    if "like" in fields:
        shipped = _shipped_sheets()
        base_name = _shipped_name(str(fields.pop("like")))
        if base_name not in shipped:
            raise InvalidRequest(f"{path}: like must be one of {', '.join(shipped)}")
        for key, base_value in shipped[base_name].items():
            if isinstance(base_value, dict) and isinstance(fields.get(key), dict):
                fields[key] = base_value | fields[key]
            elif key != "name":
                fields.setdefault(key, base_value)
    return parse_stored(Sheet, {"name": path.stem[:40]} | fields, path, "device sheet")


def read_cluster(cluster: str) -> Sheet:
    """Returns the sheet for a --cluster value, NAME[:COUNT] or FILE[:COUNT]. COUNT replaces the sheet's `devices`."""
    name, count = _name_and_count(cluster)
    path = sheet_file(cluster)
    shipped = _shipped_sheets()
    if not path and _shipped_name(name) not in shipped:
        raise InvalidRequest(
            f"unknown cluster {cluster!r}: there is no such file; give one, "
            f"or one of {', '.join(shipped)} with a count, as in a40:4"
        )
    if count is not None and not 1 <= count <= MAX_WORKERS:
        raise InvalidRequest(f"a cluster has 1 to {MAX_WORKERS} devices, not {count}")
    sheet = _read_user_sheet(path) if path else Sheet.parse(shipped[_shipped_name(name)])
    return sheet.model_copy(update={"devices": count or sheet.devices})
