"""The types with which each model family is defined."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Annotated, Any, Self

from pydantic import ConfigDict, Field

from xgpt.core.errors import InvalidRequest
from xgpt.core.formats import DType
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

    # A name lacks its ".weight" or ".bias". In a name, | separates alternatives, the first {} stands for the layer's
    # index, and a second for the expert's. An expert's tensor without the second is stacked with those of the others.
    # Modules that have the same name are fused in one tensor, in the order of this table.
    names: Mapping[str, str]
    optional_prefix: str = ""  # a prefix of the names that some checkpoints leave out
    other_prefixes: tuple[str, ...] = ()  # what yet others have in its place
    transposed: tuple[str, ...] = ()  # the modules whose floats are stored as (inputs, outputs)
    interleaved: bool = False  # fused modules take turns, output by output
    norm_offset: float = 0.0  # is to be added to the stored weights of every norm

    def fused_in(self, name: str) -> list[str]:
        """Returns all modules that are stored under `name`, in their order within that tensor."""
        return [module for module, names in self.names.items() if name in names.split("|")]

    def spellings(self, name: str, parameter: str) -> list[str]:
        """Returns the full names that a module's "weight" or "bias" may have, the usual one first."""
        stems = [name]
        if self.optional_prefix and name.startswith(self.optional_prefix):
            stems += [prefix + name.removeprefix(self.optional_prefix) for prefix in ("", *self.other_prefixes)]
        suffixes = (".weight", "") if parameter == "weight" else (".bias", "_bias")
        return [stem + suffix for stem in stems for suffix in suffixes]

    def with_names(self, **names: str) -> Self:
        return replace(self, names={**self.names, **names})


@dataclass(frozen=True)
class Family:
    """Holds all that xgpt needs to load one architecture."""

    spec: Callable[[dict[str, Any]], ModelSpec]  # builds the spec from the contents of config.json
    naming: Naming
    dtype: DType = "float32"  # of the weights, if the config names none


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
