"""Reads and writes device sheets, which --cluster names: the constants of a GPU, its links and an engine."""

import json
import os
import re
import tomllib
from collections.abc import Sequence
from functools import cache
from importlib.resources import files
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, StrictBool, field_validator

from xgpt.core.device import PAGE_TOKENS
from xgpt.core.errors import InvalidRequest
from xgpt.core.formats import DType
from xgpt.core.gpu_memory import SheetMemory
from xgpt.core.layout import MAX_WORKERS, WorkerCount
from xgpt.core.model import ModelSpec
from xgpt.core.record import Record
from xgpt.core.units import parse_bytes
from xgpt.files.stored import parse_stored, read_toml_or_json

Rate = Annotated[float, Field(ge=1e6, le=1e20, strict=True)]  # bytes or operations per second
Delay = Annotated[float, Field(ge=0, le=1, strict=True)]  # seconds
Amount = Annotated[float, Field(ge=0, le=4096, strict=True)]
Factor = Annotated[float, Field(ge=0.01, le=16, strict=True)]
Label = Annotated[str, Field(min_length=1, max_length=200, pattern=r"^[^\x00-\x1f\x7f]*$")]

MAX_KNEE = 16
_SHORT_NAMES = {"a100": "a100-80gb", "h100": "h100-80gb", "4090": "rtx4090"}


class Compute(Record):
    """Holds the rates that one device reaches in practice on 16-bit values, and its fixed delays."""

    flops: Rate  # of matrix products
    weight_bytes_per_s: Rate  # at which matrix products read their weights
    # How sharp the roofline is. At 1, memory time and arithmetic time add up; the higher, the more they overlap.
    knee: Annotated[float, Field(ge=1, le=MAX_KNEE)]
    elementwise_bytes_per_s: Rate  # of norms, residuals and activation functions
    attention_flops: Rate  # of attention over prompts
    kv_bytes_per_s: Rate  # at which attention reads KV
    kernel_s: Delay  # the minimum time of a kernel
    attention_s: Delay  # the minimum time of a layer's attention
    step_s: Delay  # the host's time for each step
    request_s: Delay  # the host's time for each request of a step

    # The remaining constants are optional, and their defaults have no effect.
    hidden_s: Delay = 0.0  # a layer's delay for each value of the hidden state, from kernels that work along a row
    prompt_passes: Amount = 0.0  # how often attention reads or writes each query of a prompt, if it is not fused
    row_tokens: Amount = 0.0  # a decode row's attention costs as if its context were so much longer
    mixed_queries: Amount = (
        0.0  # in a step with prompts, a decode row costs the arithmetic of a tile of so many queries
    )
    expert_speed: Factor = 1.0  # the rate of the experts' grouped products, as a multiple of `flops`
    fp8_speed: Factor = 1.0  # the same for products of FP8 weights and activations; 1 means that there are no FP8 units
    int8_speed: Factor = 1.0  # the same for int8


class LinkSpec(Record):
    """Holds the speed of one kind of link, for a send from one device to another and for an all-reduce (a sum)."""

    send_s: Delay  # the latency of a send
    send_bytes_per_s: Rate
    # The latency that each further device adds to an all-reduce. Between machines, each doubling of their number does.
    sum_s: Delay
    sum_bytes_per_s: Rate


class MachineLinks(LinkSpec):
    """Describes the links within a machine."""

    sum_start_s: Delay = 0.0  # the latency of any all-reduce, however few take part


class Network(LinkSpec):
    """Describes the links between machines. The rates are those of one network adapter."""

    adapters: Annotated[int, Field(ge=1, le=MAX_WORKERS)]  # in each machine


class Sheet(Record):
    """Describes a cluster of identical devices, so that it can be planned for without a profile."""

    format: Literal[1] = 1
    name: str = Field(min_length=1, max_length=40)
    basis: Literal["measured", "estimated"] = "estimated"  # whether the constants were fitted to this device's timings
    engine: Label = "an unnamed engine"  # whose kernels, host times, pages and use of memory the sheet describes
    devices: WorkerCount | None = None  # the cluster's size, unless the flag gives one
    machine_devices: WorkerCount  # the devices in each machine
    memory: Annotated[int, BeforeValidator(parse_bytes)]  # the bytes of each device
    # The share of that memory to which the engine keeps. Without it, the engine leaves a tenth of the KV pool unused.
    memory_share: Annotated[float, Field(gt=0, le=1, strict=True)] | None = None
    page_tokens: Annotated[int, Field(ge=1, le=1024)] = PAGE_TOKENS
    plans_ahead: StrictBool = (
        False  # whether the engine forms the next step while one runs, so that an arrival misses it
    )
    compute: Compute
    inside: MachineLinks
    between: Network

    @field_validator("memory")
    @classmethod
    def _check_memory(cls, memory: int) -> int:
        if not 2**30 <= memory <= 2**50:
            raise ValueError(f'{memory} bytes is not the size of a device; write it as in "48GiB"')
        return memory

    def memory_for(self, spec: ModelSpec, dtype: DType = "float16") -> SheetMemory:
        """Returns the memory formula for a model on these devices."""
        return SheetMemory(
            spec,
            dtype,
            self.page_tokens,
            available_bytes=int(self.memory * (self.memory_share or 1)),
            machine_devices=self.machine_devices,
            fills_memory=self.memory_share is not None,
        )

    @property
    def provenance(self) -> str:
        """Says how far the sheet's predictions can be trusted, and which engine they are of."""
        article = "a" if self.basis == "measured" else "an"
        return f"{article} {self.basis} sheet that assumes {self.engine}"


def format_sheet(sheet: Sheet, comments: Sequence[str]) -> str:
    """Returns the sheet as TOML, without its defaults, and with its constants rounded to three significant digits."""
    fields = sheet.model_dump(exclude_defaults=True)
    fields["memory"] = f"{sheet.memory / 2**30:.4g}GiB"
    sections = {name: fields.pop(name) for name in ("compute", "inside", "between")}
    lines = [*(f"# {comment}" for comment in comments), ""]
    first_fields = {"format": sheet.format, "name": sheet.name, "basis": sheet.basis}
    lines += [f"{name} = {json.dumps(value, ensure_ascii=False)}" for name, value in (first_fields | fields).items()]
    for section, constants in sections.items():
        lines += ["", f"[{section}]", *(f"{name} = {value:.3g}" for name, value in constants.items())]
    return "\n".join(lines) + "\n"


@cache
def _shipped_sheets() -> dict[str, dict[str, Any]]:
    """Returns the fields of each sheet that comes with xgpt, by its name."""
    sheets = {}
    for file in sorted((files("xgpt.configs") / "devices").iterdir(), key=lambda file: file.name):
        if file.name.endswith(".toml"):
            sheets[file.name.removesuffix(".toml")] = tomllib.loads(file.read_text())
    return sheets


def plain_name(name: str) -> str:
    """Returns a device's name as the shipped sheets spell it, or else without its capitals, spaces and hyphens."""
    spellings = {shipped.replace("-", ""): shipped for shipped in _shipped_sheets()} | _SHORT_NAMES
    letters = re.sub(r"[\s_-]+", "", name.lower())
    return spellings.get(letters, letters)


def name_and_count(cluster: str) -> tuple[str, int | None]:
    """Splits a --cluster value, NAME[:COUNT] or FILE[:COUNT]."""
    cluster = cluster.strip()
    match = re.fullmatch(r"(.*):\s*(\d{1,9})", cluster)
    return (match[1], int(match[2])) if match else (cluster, None)


def sheet_file(cluster: str) -> Path | None:
    """Returns the user's file that a --cluster value names, or None if it names a shipped sheet or no existing file."""
    name, _ = name_and_count(cluster)
    path = os.path.expanduser(name)
    return Path(path) if name.lower() not in _shipped_sheets() and os.path.exists(path) else None


def _read_user_sheet(path: Path) -> Sheet:
    """Reads a user's sheet. If its `like` key names a shipped sheet, that sheet supplies what the file leaves out."""
    fields = read_toml_or_json(path)
    if "like" in fields:
        shipped = _shipped_sheets()
        base_name = plain_name(str(fields.pop("like")))
        if base_name not in shipped:
            raise InvalidRequest(f"{path}: like must be one of {', '.join(shipped)}")
        for key, base_value in shipped[base_name].items():
            if isinstance(base_value, dict) and isinstance(fields.get(key), dict):
                fields[key] = base_value | fields[key]
            elif key not in ("name", "basis"):
                fields.setdefault(key, base_value)
    return parse_stored(Sheet, {"name": path.stem[:40]} | fields, path, "device sheet")


def read_cluster(cluster: str) -> Sheet:
    """Returns the sheet for a --cluster value, NAME[:COUNT] or FILE[:COUNT]. COUNT replaces the sheet's `devices`."""
    name, count = name_and_count(cluster)
    path = sheet_file(cluster)
    shipped = _shipped_sheets()
    if not path and plain_name(name) not in shipped:
        raise InvalidRequest(
            f"unknown cluster {cluster!r}: there is no such file; give one, "
            f"or one of {', '.join(shipped)} with a count, as in a40:4"
        )
    if count is not None and not 1 <= count <= MAX_WORKERS:
        raise InvalidRequest(f"a cluster has 1 to {MAX_WORKERS} devices, not {count}")
    sheet = _read_user_sheet(path) if path else Sheet.parse(shipped[plain_name(name)])
    return sheet.model_copy(update={"devices": count or sheet.devices})
