"""The types with which each model family is defined."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Annotated, Any

from pydantic import ConfigDict, Field

from xgpt.core.errors import InvalidRequest
from xgpt.core.model import Activation, ModelSpec
from xgpt.core.record import Record

# These types reject implausibly large sizes in a config.
Layers = Annotated[int, Field(ge=1, le=4096)]
Width = Annotated[int, Field(ge=1, le=2**17)]

# Maps the names that transformers uses to xgpt's names.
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
    """Maps each module of `core.tensors`, such as "query", to the name under which a checkpoint stores it."""

    # A name lacks its ".weight" or ".bias". In a name, {} stands for the layer's index and | separates alternatives.
    names: Mapping[str, str]
    optional_prefix: str = ""  # a prefix of the names that some checkpoints leave out
    transposed: bool = False  # the layers' matrices are stored as (inputs, outputs)

    def fused_with(self, module: str) -> list[str]:
        """Returns all modules that have the same stored name as `module`, in their order within that tensor."""
        return [other for other, name in self.names.items() if name == self.names[module]]


@dataclass(frozen=True)
class Family:
    """Holds all that xgpt needs to load one architecture."""

    spec: Callable[[dict[str, Any]], ModelSpec]  # builds the spec from the contents of config.json
    naming: Naming


class FamilyConfig(Record):
    """Subclasses validate the fields of a config.json that xgpt uses.

    The defaults are those of transformers, which may leave a default value out of the file. A field whose type is a
    single literal is an option of which xgpt supports only that value.
    """

    model_config = ConfigDict(extra="ignore")


def activation(name: str) -> Activation:
    """Returns xgpt's name for an activation of transformers, or raises `InvalidRequest` if it is not supported."""
    if name not in _ACTIVATIONS:
        raise InvalidRequest(f"the activation {name!r} is not supported ({', '.join(_ACTIVATIONS)} are)")
    return _ACTIVATIONS[name]
