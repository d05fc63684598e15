"""Finds the stored tensor for each of a model's roles, and checks its shape."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, NoReturn

from xgpt.checkpoints.families.family import Naming
from xgpt.checkpoints.packed import PackedModule, find_packed
from xgpt.checkpoints.quantization_config import Scheme
from xgpt.checkpoints.stored import StoredTensor
from xgpt.core.errors import InvalidRequest
from xgpt.core.model import ModelSpec
from xgpt.core.tensors import EXPERT, TensorPiece, tensors, whole

TensorKey = tuple[str, int | None]  # a role, and a layer or None outside the layers


class TensorSource(NamedTuple):
    """Says where a checkpoint stores the values of one role, such as a layer's "query.weight"."""

    file: Path
    name: str
    shape: tuple[int, ...]  # of the stored tensor, once it is transposed and one expert is taken from it
    outputs: slice  # the role's part of that. A tensor may fuse several roles, as GPT-2 fuses query, key and value.
    stacked_at: int | None = None  # the index along the first axis, if the tensor holds all experts
    transposed: bool = False  # the matrix is stored as (inputs, outputs)
    packed: PackedModule | None = None  # a quantized module of a Hugging Face checkpoint, whose codes `name` names


@dataclass(frozen=True)
class SourceFinder:
    """Matches the tensors that a model needs with those that the checkpoint at `path` stores."""

    path: Path
    spec: ModelSpec
    naming: Naming
    scheme: Scheme | None
    stored: Mapping[str, StoredTensor]

    def find_all(self) -> dict[TensorKey, list[TensorSource]]:
        """Returns the source of every tensor. An expert's role has one for each expert, and any other just one."""
        pieces = {(role, layer): piece for role, layer, piece in tensors(self.spec, whole(self.spec))}
        return {key: self._find(key, pieces) for key in pieces}

    def _find(self, key: TensorKey, pieces: Mapping[TensorKey, TensorPiece]) -> list[TensorSource]:
        role, layer = key
        module, parameter = role.split(".")
        piece = pieces[key]
        naming = self.naming
        patterns = naming.names[module].split("|")
        if module == "embedding" and self.spec.tied_embeddings:  # a checkpoint may have kept either of the two
            patterns += naming.names["output"].split("|")
        for pattern in patterns:
            fused = [other for other in naming.fused_in(pattern) if (f"{other}.{parameter}", layer) in pieces]
            fused = fused if module in fused else [module]
            sizes = [pieces[f"{other}.{parameter}", layer].shape[0] for other in fused]
            part = fused.index(module)
            first = sum(sizes[:part])
            outputs = slice(part, None, len(fused)) if naming.interleaved else slice(first, first + sizes[part])
            is_stacked = role.startswith(EXPERT) and pattern.count("{}") < 2
            shape = (sum(sizes), *piece.shape[1:])
            for spelling in naming.spellings(pattern, parameter):
                names = [spelling.format(layer, expert) for expert in range(1 if is_stacked else piece.copies)]
                stack = piece.copies if is_stacked else None
                if not (found := self._source(names[0], module, shape, outputs, stack)):
                    continue
                if is_stacked:
                    return [found._replace(stacked_at=expert) for expert in range(piece.copies)]
                others = (self._source(name, module, shape, outputs) or self._missing(name) for name in names[1:])
                return [found, *others]
        self._missing(naming.spellings(patterns[0], parameter)[0].format(layer, 0))

    def _missing(self, name: str) -> NoReturn:
        raise InvalidRequest(f"{self.path} lacks the tensor {name}")

    def _source(
        self, name: str, module: str, shape: tuple[int, ...], outputs: slice, stack: int | None = None
    ) -> TensorSource | None:
        """Returns None if nothing is stored under this name. `stack` is the number of experts that it is to hold."""
        stored = self.stored
        if self.scheme and len(shape) == 2:
            packed = find_packed(stored, self.scheme, name.removesuffix(".weight"), (shape[0], shape[1]), stack)
            if packed:
                codes = packed.tensors["codes"]
                return TensorSource(stored[codes].file, codes, shape, outputs, packed=packed)
        if name not in stored:
            return None
        transposed = module in self.naming.transposed and len(shape) == 2
        needed = (*([stack] if stack else []), *(shape[::-1] if transposed else shape))
        tensor = stored[name]
        if _without_ones(tensor.shape) != _without_ones(needed):
            raise InvalidRequest(
                f"{tensor.file}: tensor {name} has the shape {tensor.shape}, but the config needs {needed}"
            )
        return TensorSource(tensor.file, name, shape, outputs, transposed=transposed)


def _without_ones(shape: tuple[int, ...]) -> list[int]:
    """A vector may be stored as a matrix of one row, and the other way round."""
    return [size for size in shape if size != 1]
