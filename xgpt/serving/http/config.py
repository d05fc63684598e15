"""The config of the API server's process."""

from pathlib import Path
from typing import Any

from xgpt.checkpoints.tokenizer import TokenizerFiles
from xgpt.core.model import ModelSpec
from xgpt.core.record import Record


class ServedModel(Record):
    """Holds what a request is checked against."""

    names: list[str]  # the names by which a request may refer to the model; responses use the first
    spec: ModelSpec
    request_defaults: dict[str, Any] = {}  # from --generation-config and --separate-reasoning
    max_waiting: int  # the capacity of the head's waiting queue, in requests


class ApiServerConfig(ServedModel):
    """Holds all that the API server needs to know.

    The parent sends the config as the first line of standard input, so the API keys appear on no command line.
    """

    listener_fd: int  # the file descriptor of the listening socket, inherited from the parent
    head_endpoint: str  # the ipc:// address of the head's socket that is reserved for the API server
    tokenizer: TokenizerFiles | None
    api_keys: list[str]  # empty if requests need no key
    allows_browser_requests: bool  # whether to accept requests with any Origin header, which web pages send
    allowed_origins: list[str] = []  # the web pages that may also read the responses
    ssl_certfile: Path | None = None
    ssl_keyfile: Path | None = None
    latency_bound_s: float | None  # None if there is no bound
