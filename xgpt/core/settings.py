"""The settings of a run: the commands' flags, and the keywords of `xgpt.start`."""

import math
import os
import re
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from xgpt.core.formats import DType, QuantizationName
from xgpt.core.layout import MAX_WORKERS, WorkerCount
from xgpt.core.record import Record
from xgpt.core.schedule import Count, DraftTokens, PolicyName, StepTokens, is_waa
from xgpt.core.units import parse_bytes, parse_rate, parse_seconds, parse_tokens

DEFAULT_PORT = 8000
MAX_CLUSTERS = 32  # in one comparison

Seconds = Annotated[float, BeforeValidator(parse_seconds)]
# Who must meet a bound: 99% of the requests, or a request whose output has the 99th-percentile length.
Sla = Literal["requests", "length"]


def _parse_origins(given: object) -> list[str]:
    """Reads a list of origins, which may be one text with commas, or JSON as vLLM takes it."""
    entries = given if isinstance(given, list | tuple) else [given]
    origins = [
        word.rstrip("/").lower() for entry in entries for word in re.findall(r"[^\s,\"']+", str(entry).strip("[] "))
    ]
    for origin in origins:
        if not re.fullmatch(r"\*|[a-z][a-z\d+.-]*://(\[[\da-f:]+\]|[\w.-]+)(:\d+)?", origin):
            raise ValueError(f"{origin!r} is not an origin, such as https://example.com or http://localhost:3000")
    return [
        re.sub(r"^(http://.*):80$|^(https://.*):443$", r"\1\2", origin) for origin in origins
    ]  # as browsers send it


def _parse_clusters(given: object) -> object:
    """Reads one cluster, or a list of them. A list of one stands for that one."""
    if not isinstance(given, list | tuple):
        return given
    if not (0 < len(given) <= MAX_CLUSTERS and all(isinstance(cluster, str) for cluster in given)):
        raise ValueError(f"should name 1 to {MAX_CLUSTERS} clusters, as in h100:8")
    clusters = tuple(dict.fromkeys(given))
    return clusters if len(clusters) > 1 else clusters[0]


def _parse_prices(given: object) -> dict[str, float]:
    """Reads prices from NAME=DOLLARS, a list of those, or a table."""
    if isinstance(given, dict):
        entries = [f"{name}={dollars}" for name, dollars in given.items()]
    else:
        entries = [str(entry) for entry in (given if isinstance(given, list | tuple) else [given])]
    prices: dict[str, float] = {}
    for entry in entries:
        match = re.fullmatch(r"(.*\S)\s*=\s*\$?(\d{1,9}\.?\d*|\.\d+)(?:/h)?", entry.strip())
        if not (match and float(match[2])):
            raise ValueError(
                f"{entry[:80]!r} is not NAME=DOLLARS, a device's price above 0 for an hour, as in h100=2.50"
            )
        if prices.setdefault(match[1], float(match[2])) != float(match[2]):
            raise ValueError(f"{match[1]} has two prices")
    return prices


class Pins(Record):
    """Holds the control variables that the user has fixed. The search chooses those that are None."""

    policy: PolicyName | None = None
    replicas: WorkerCount | None = None
    stages: WorkerCount | None = None  # stages per replica, counting both encoder and decoder stages
    tp: str | None = None  # tensor parallelism within each replica, as DEGREE[:DEVICES]
    encode_batch: Count | None = None
    decode_batch: Count | None = None
    decode_iterations: Count | None = None
    step_tokens: StepTokens | None = None
    micro_batches: Count | None = None
    draft_tokens: DraftTokens | None = None

    @field_validator("tp", mode="before")
    @classmethod
    def _check_tp(cls, tp: Any) -> Any:
        if tp is None:
            return None
        match = re.fullmatch(r"([1-9]\d{0,3})(?::([1-9]\d{0,3}))?", str(tp).strip())
        if not match:
            raise ValueError(f"{tp!r} is not DEGREE or DEGREE:DEVICES, as in 2 or 2:4")
        degree, devices = match.groups()
        if devices and int(devices) % int(degree):
            raise ValueError(f"{devices} devices do not make whole groups of {degree}")
        return match[0]

    @property
    def degree(self) -> int | None:
        """Returns the pinned tensor-parallel degree, if any."""
        return int(self.tp.partition(":")[0]) if self.tp else None

    @property
    def parallel_devices(self) -> int | None:
        """Returns how many of a replica's workers are in tensor-parallel groups. None means as many as possible."""
        return int(self.tp.partition(":")[2]) if self.tp and ":" in self.tp else None

    @property
    def min_workers(self) -> int:
        """Returns a lower bound on the number of workers that these pins need."""
        return (self.replicas or 1) * max(self.stages or 1, self.degree or 1, self.parallel_devices or 1)


class Settings(Pins):
    """Holds all validated settings. Each field has the name of its flag, which docs/commands.md describes."""

    model: str
    revision: str | None = Field(None, pattern=r"^\w[\w./-]*$")  # of a model on the hub
    max_model_len: Annotated[int | None, BeforeValidator(parse_tokens)] = None
    chat_template: Path | None = None
    latency: Seconds = math.inf
    sla: Sla = "requests"
    ttft: Seconds = math.inf
    tpot: Seconds = math.inf
    rate: Annotated[float | Literal["trace"] | None, BeforeValidator(parse_rate)] = None
    replay: bool = False  # for `plan` and `simulate`: the trace runs once, at its own times
    workload: str | None = None
    input_column: str | None = None
    output_column: str | None = None
    time_column: str | None = None
    devices: str = "auto"
    cluster: Annotated[str | tuple[str, ...] | None, BeforeValidator(_parse_clusters)] = None  # several are compared
    price: Annotated[dict[str, float], BeforeValidator(_parse_prices)] = {}  # dollars an hour for a device, by name
    emit: Literal["vllm"] | None = None
    enable_expert_parallel: bool = False  # with `cluster`: the replicas divide the experts among them
    ray: str | None = None
    dtype: Literal["auto", DType] = "auto"
    quantization: QuantizationName | None = None
    kv_cache_dtype: Literal["auto", "fp8"] = "auto"
    kv_memory: Annotated[int | None, BeforeValidator(parse_bytes)] = None
    no_prefix_cache: bool = False
    draft: str | None = None
    draft_acceptance: Annotated[float, Field(ge=0, le=1)] | None = None
    schedule: Path | None = None
    profile: Path | None = None
    chat: bool = False  # for `run`: each text prompt is a user's message
    generation_config: bool = False  # the checkpoint gives the defaults for sampling
    separate_reasoning: bool = False  # the default for requests that do not say
    hang: Seconds = 10.0  # how long a step may be overdue before its workers count as hung

    # The remaining settings apply to a server.
    endpoint: str | None = None
    key: Path | None = None
    group: str | None = None  # the Unix group whose members may use the local socket
    max_waiting: Annotated[int, Field(ge=1, le=2**20)] = 16384  # the maximum length of the waiting queue
    max_wait: Seconds = 600.0  # the maximum time that a request spends in the waiting queue
    drain: Seconds = 300.0  # how long open requests may continue after SIGTERM
    http: str | None = None
    host: str | None = Field(None, min_length=1)
    port: Annotated[int, Field(ge=0, le=65535)] | None = None
    api_key: list[str] = Field(
        [], repr=False, exclude=True
    )  # excluded, so that it reaches no other process by accident
    ssl_certfile: Path | None = None
    ssl_keyfile: Path | None = None
    allowed_origins: Annotated[list[str], BeforeValidator(_parse_origins)] = []
    served_model_name: str | None = Field(None, min_length=1)
    api_key_file: Path | None = None
    allow_unauthenticated: bool = False

    @field_validator("model", "draft", "workload", "endpoint", mode="before")
    @classmethod
    def _allow_path(cls, name: Any) -> Any:
        return os.fspath(name) if isinstance(name, os.PathLike) else name

    @field_validator("http", mode="before")
    @classmethod
    def _allow_port(cls, address: Any) -> Any:
        return str(address) if type(address) is int else address

    @field_validator("api_key", mode="before")
    @classmethod
    def _allow_single_key(cls, keys: Any) -> Any:
        """Checks the type itself, because pydantic's error would quote the key."""
        keys = [keys] if isinstance(keys, str) else keys
        if not (isinstance(keys, list | tuple) and all(isinstance(key, str) for key in keys)):
            raise ValueError("should be a text, or a list of texts")
        return keys

    @field_validator("ray")
    @classmethod
    def _check_ray(cls, address: str | None) -> str | None:
        if address is not None and not re.fullmatch(r"auto|([\w.-]+|\[[\da-fA-F:.]+\]):\d{1,5}", address):
            raise ValueError(f"{address!r} is not auto, or the HOST:PORT that `ray start --head` prints")
        return address

    @field_validator("devices")
    @classmethod
    def _check_devices(cls, devices: str) -> str:
        """Validates --devices, and normalizes a list of GPUs to the form "cuda:0,1"."""
        if gpu_list := re.fullmatch(r"cuda:(\d{1,3}(?:, *(?:cuda:)?\d{1,3})*)", devices):
            indices = [str(int(index)) for index in re.findall(r"\d+", gpu_list[1])]
            if len(set(indices)) < len(indices):
                raise ValueError(f"{devices} names a GPU twice; each runs one worker")
            return "cuda:" + ",".join(indices)
        if not re.fullmatch(r"auto|cuda|cpu(:[1-9]\d{0,3})?", devices):
            raise ValueError(f"{devices!r} is not auto, cpu:N for N workers, or a list of GPUs as in cuda:0,1")
        if int(devices.partition(":")[2] or 0) > MAX_WORKERS:
            raise ValueError(f"{devices} is more than {MAX_WORKERS} workers")
        return devices

    @model_validator(mode="after")
    def _check_conflicts(self) -> Self:
        if self.schedule and (pinned := self.pins.model_dump(exclude_none=True, exclude={"draft_tokens"})):
            raise ValueError(f"a stored schedule already sets {', '.join(pinned)}; give one or the other")
        if self.draft_acceptance is not None and self.draft is None:
            raise ValueError("--draft-acceptance describes a draft model, so it needs --draft")
        if self.ray and (self.cluster is not None or self.gpus):
            raise ValueError("with --ray, Ray finds the devices; give no --cluster, and no list of GPUs")
        if self.stages and self.workers and self.stages > self.workers:
            raise ValueError(f"each stage needs a worker, so {self.devices} cannot run {self.stages} stages")
        if self.policy and is_waa(self.policy) and 1 in (self.stages, self.workers):
            raise ValueError(f"the policy {self.policy} needs two stages or more: one to encode, and one to decode")
        return self

    @model_validator(mode="after")
    def _check_cluster(self) -> Self:
        if self.cluster is not None:
            if self.devices != "auto" or self.profile:
                raise ValueError(
                    "--cluster stands for hardware that is not here, so it takes no --devices or --profile"
                )
        elif self.quantization == "fp8":
            raise ValueError("--quantization fp8 is for planning with --cluster; to run a model, give int8 or int4")
        elif self.kv_cache_dtype == "fp8":
            raise ValueError("--kv-cache-dtype fp8 is for planning with --cluster; KV has the type that --dtype gives")
        elif self.enable_expert_parallel:
            raise ValueError(
                "--enable-expert-parallel is for planning with --cluster; in xgpt, --tp divides the experts"
            )
        elif self.price or self.emit:
            flag = "--price" if self.price else "--emit"
            raise ValueError(f"{flag} needs a --cluster, which names the GPUs, as in --cluster h100:2")
        return self

    @model_validator(mode="after")
    def _check_http(self) -> Self:
        if self.http is not None and (self.host is not None or self.port is not None):
            raise ValueError("give either --http, or --host and --port")
        if self.api_key and self.api_key_file:
            raise ValueError("give either --api-key or --api-key-file")
        if self.ssl_keyfile and not self.ssl_certfile:
            raise ValueError("--ssl-keyfile needs --ssl-certfile")
        return self

    @property
    def http_address(self) -> str | None:
        """Returns where to serve HTTP, as HOST:PORT. Any of vLLM's flags for HTTP turns it on."""
        if self.http is not None:
            return self.http
        if self.port is None and not (self.host or self.api_key or self.ssl_certfile or self.allowed_origins):
            return None
        host = (self.host or "127.0.0.1").strip("[]")
        port = DEFAULT_PORT if self.port is None else self.port
        return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"

    @property
    def clusters(self) -> tuple[str, ...]:
        """Returns every value of --cluster."""
        return (self.cluster,) if isinstance(self.cluster, str) else self.cluster or ()

    @property
    def pins(self) -> Pins:
        return Pins(**{name: getattr(self, name) for name in Pins.model_fields})

    @property
    def workers(self) -> int | None:
        """Returns the number of workers that --devices sets, or None if the search chooses it."""
        if self.devices.startswith("cpu:"):
            return int(self.devices.removeprefix("cpu:"))
        return len(self.gpus) or None

    @property
    def gpus(self) -> tuple[int, ...]:
        """Returns the indices of the GPUs that --devices lists. A bare "cuda" or "auto" lists none."""
        if not self.devices.startswith("cuda:"):
            return ()
        return tuple(int(index) for index in self.devices.removeprefix("cuda:").split(","))
