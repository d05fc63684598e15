"""What the server tells a new front, as the first line of its standard input."""

from xgpt.checkpoints.tokenizer import TokenizerFiles
from xgpt.core.model import ModelSpec
from xgpt.core.record import Record


class ApiServerConfig(Record):
    descriptor: int  # of the listening socket
    head: str  # the address of the front's own socket to it
    names: list[str]  # of the model; answers give the first
    spec: ModelSpec
    tokenizer: TokenizerFiles | None
    keys: list[str]
    admits_pages: bool  # requests that a web page makes a browser send
    max_waiting: int
    bound_s: float | None
