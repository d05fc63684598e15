"""What a family is made of."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Annotated, Any

from pydantic import ConfigDict, Field

from xgpt.core.errors import InvalidRequest
from xgpt.core.model import Activation, ModelSpec
from xgpt.core.record import Record

Layers = Annotated[int, Field(ge=1, le=4096)]
Width = Annotated[int, Field(ge=1, le=2**17)]

_ACTIVATIONS: dict[str, Activation] = {
    "silu": "silu",
    "swish": "silu",
    "relu": "relu",
    "gelu": "gelu",
    "gelu_new": "gelu_tanh",
    "gelu_fast": "gelu_tanh",
    "gelu_pytorch_tanh": "gelu_tanh",
}


@dataclass(frozen=True)
class Naming:
    """Where a checkpoint keeps each role of `core.tensors`. Roles with one name lie joined in one tensor, in order."""

    names: Mapping[str, str]  # without ".weight" or ".bias"; {} stands for the layer, and | parts alternatives
    optional_prefix: str = ""  # some checkpoints leave it out
    transposed: bool = False  # the layers' matrices are (inputs, outputs)


@dataclass(frozen=True)
class Family:
    spec: Callable[[dict[str, Any]], ModelSpec]
    naming: Naming


class FamilyConfig(Record):
    """The fields of a config.json that matter. Their defaults are those of transformers, which may not save them."""

    model_config = ConfigDict(extra="ignore")


def activation(name: str) -> Activation:
    if name not in _ACTIVATIONS:
        raise InvalidRequest(f"the activation {name!r} is not supported ({', '.join(_ACTIVATIONS)} are)")
    return _ACTIVATIONS[name]
