"""A device sheet: the constants of a GPU and its links, and the --cluster flag that names one."""

import os
import re
import tomllib
from importlib.resources import files
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, field_validator

from xgpt.core.device import PAGE_TOKENS
from xgpt.core.errors import InvalidRequest
from xgpt.core.layout import MOST_WORKERS, WorkerCount
from xgpt.core.record import Record
from xgpt.core.units import parse_bytes
from xgpt.files.stored import parse_stored, read_by_hand

Rate = Annotated[float, Field(ge=1e6, le=1e20, strict=True)]  # a second
Delay = Annotated[float, Field(ge=0, le=1, strict=True)]


class Compute(Record):
    """Rates that are reached in practice, in 16 bits."""

    flops: Rate
    weight_bytes_per_s: Rate
    knee: Annotated[float, Field(ge=1, le=16)]  # of the roofline: at 1 its two times add; the higher, the more overlap
    elementwise_bytes_per_s: Rate
    attention_flops: Rate
    kv_bytes_per_s: Rate
    kernel_s: Delay  # that even the smallest takes
    attention_s: Delay  # the same for attention
    step_s: Delay  # on the host
    request_s: Delay  # on the host, for each request of a step


class LinkSpec(Record):
    send_s: Delay
    send_bytes_per_s: Rate
    sum_s: Delay  # for each further device of an all-reduce; between machines, for each further machine
    sum_bytes_per_s: Rate


class Network(LinkSpec):
    """Its rates are those of one adapter."""

    adapters: Annotated[int, Field(ge=1, le=MOST_WORKERS)]  # of a machine


class Sheet(Record):
    format: Literal[1] = 1
    name: str = Field(min_length=1, max_length=40)
    devices: WorkerCount | None = None  # the cluster's size, unless the flag gives one
    machine_devices: WorkerCount
    memory: Annotated[int, BeforeValidator(parse_bytes)]
    page_tokens: Annotated[int, Field(ge=1, le=1024)] = PAGE_TOKENS
    compute: Compute
    inside: LinkSpec
    between: Network

    @field_validator("memory")
    @classmethod
    def _check_memory(cls, memory: int) -> int:
        if not 2**30 <= memory <= 2**50:
            raise ValueError(f'{memory} bytes is not the size of a device; write it as in "48GiB"')
        return memory


def _shipped() -> dict[str, dict[str, Any]]:
    sheets = sorted((files("xgpt.configs") / "devices").iterdir(), key=lambda file: file.name)
    return {file.name[:-5]: tomllib.loads(file.read_text()) for file in sheets if file.name.endswith(".toml")}


def _split(cluster: str) -> tuple[str, int | None]:
    found = re.fullmatch(r"(.*):\s*(\d{1,9})", cluster.strip())
    return (found[1], int(found[2])) if found else (cluster.strip(), None)


def sheet_file(cluster: str) -> Path | None:
    name = _split(cluster)[0]
    path = os.path.expanduser(name)
    return Path(path) if name.lower() not in _shipped() and os.path.exists(path) else None


def _read_own(path: Path) -> Sheet:
    """What a file with `like` leaves out is as in that shipped sheet."""
    own, shipped = read_by_hand(path), _shipped()
    if "like" in own:
        if (like := str(own.pop("like")).lower()) not in shipped:
            raise InvalidRequest(f"{path}: like must be one of {', '.join(shipped)}")
        for name, value in shipped[like].items():
            if isinstance(value, dict) and isinstance(own.get(name), dict):
                own[name] = value | own[name]
            elif name != "name":
                own.setdefault(name, value)
    return parse_stored(Sheet, {"name": path.stem[:40]} | own, path, "device sheet")


def read_cluster(cluster: str) -> Sheet:
    """NAME[:COUNT] or FILE[:COUNT]."""
    (name, count), path, shipped = _split(cluster), sheet_file(cluster), _shipped()
    if not path and name.lower() not in shipped:
        raise InvalidRequest(
            f"unknown cluster {cluster!r}: there is no such file; give one, "
            f"or one of {', '.join(shipped)} with a count, as in a40:4"
        )
    if count is not None and not 1 <= count <= MOST_WORKERS:
        raise InvalidRequest(f"a cluster has 1 to {MOST_WORKERS} devices, not {count}")
    sheet = _read_own(path) if path else Sheet.parse(shipped[name.lower()])
    return sheet.model_copy(update={"devices": count or sheet.devices})
