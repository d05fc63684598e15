"""A checkpoint on disk: what model it holds, and where each tensor lies."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from pydantic import ValidationError

from xgpt.checkpoints import gguf_llama
from xgpt.checkpoints.families import family_of
from xgpt.checkpoints.families.family import Naming
from xgpt.checkpoints.gguf_file import GGUFFile
from xgpt.checkpoints.stored import StoredTensor, stored_tensors
from xgpt.core.errors import InvalidRequest
from xgpt.core.model import DTYPE_BYTES, DType, ModelSpec
from xgpt.core.record import explain
from xgpt.core.tensors import tensors, whole
from xgpt.files.stored import file_errors, read_json


class Source(NamedTuple):
    """A role's values are one of `parts` equal parts, along the outputs of a stored tensor."""

    file: Path
    name: str
    transposed: bool
    part: int
    parts: int


@dataclass(frozen=True)
class Checkpoint:
    path: Path
    spec: ModelSpec
    dtype: DType
    end_tokens: frozenset[int]
    naming: Naming
    gguf: GGUFFile | None = None

    def sources(self) -> dict[tuple[str, int | None], Source]:
        """By role and layer, after checking that all are there with the right shapes."""
        if self.gguf:
            found = {name: StoredTensor(self.path, shape) for name, shape in self.gguf.shapes.items()}
        else:
            found = stored_tensors(self.path)
        return {
            (role, layer): self._source(found, role, layer, piece.shape)
            for role, layer, piece in tensors(self.spec, whole(self.spec))
        }

    def weight_files(self) -> list[Path]:
        return sorted({source.file for source in self.sources().values()})

    def watch_files(self, *, weights: bool) -> Callable[[], None]:
        """A check to be made before more workers start: all must hold the same weights."""
        files = self.weight_files() if weights else []

        def states() -> list[tuple[int, int]]:
            with file_errors("read", self.path):
                return [(state.st_size, state.st_mtime_ns) for state in map(Path.stat, files)]

        def check() -> None:
            if states() != first:
                raise InvalidRequest(f"{self.path} has changed since the start; restart to use it")

        first = states()
        return check

    def _source(self, found: dict[str, StoredTensor], role: str, layer: int | None, shape: tuple[int, ...]) -> Source:
        naming, (module, kind) = self.naming, role.split(".")
        names = [f"{name.format(layer)}.{kind}" for name in naming.names[module].split("|")]
        if module == "embedding" and self.spec.tied_embeddings:  # of two tied tensors, either may have been kept
            names.append(f"{naming.names['output']}.{kind}")
        names += [name.removeprefix(naming.optional_prefix) for name in names]
        if not (name := next((name for name in names if name in found), None)):
            raise InvalidRequest(f"{self.path} lacks the tensor {names[0]}")
        joined = [other for other, its_name in naming.names.items() if its_name == naming.names[module]]
        transposed = naming.transposed and layer is not None and len(shape) == 2
        needed = (len(joined) * shape[0], *shape[1:])[:: -1 if transposed else 1]
        file, stored_shape, _ = found[name]
        if stored_shape != needed:
            raise InvalidRequest(f"{file}: tensor {name} has the shape {stored_shape}, but the config needs {needed}")
        return Source(file, name, transposed, joined.index(module), len(joined))


def open_checkpoint(path: Path) -> Checkpoint:
    """Reads the description alone, so a folder without weights will do."""
    if not path.is_dir():
        file = GGUFFile(path)
        with _config_errors(path):
            spec, ends = gguf_llama.read_spec(file), frozenset(gguf_llama.read_end_tokens(file))
            return Checkpoint(path, spec, gguf_llama.read_dtype(file), ends, gguf_llama.NAMING, file)
    if not (path / "config.json").exists():
        other = next(path.glob("*.gguf"), None)
        raise InvalidRequest(f"{path} holds no config.json" + (f"; did you mean {other}?" if other else ""))
    config = read_json(path / "config.json")
    generation = read_json(file_path) if (file_path := path / "generation_config.json").exists() else {}
    with _config_errors(path / "config.json"):
        family = family_of(config["model_type"])
        if quantization := config.get("quantization_config"):
            raise InvalidRequest(f"checkpoints quantized with {quantization['quant_method']} are not supported")
        spec, dtype = family.spec(config), config.get("dtype") or config.get("torch_dtype")
        if spec.tied_embeddings and _stores_own_head(path, family.naming):
            spec = spec.model_copy(update={"tied_embeddings": False})
        ends = _end_tokens(generation) or _end_tokens(config)
        return Checkpoint(path, spec, dtype if dtype in DTYPE_BYTES else "float32", ends, family.naming)


def _stores_own_head(folder: Path, naming: Naming) -> bool:
    """A head that is stored beside the embedding, though the config calls them tied, may have been tuned apart."""
    with suppress(InvalidRequest):
        found = stored_tensors(folder)
        embeddings = [f"{name}.weight" for name in naming.names["embedding"].split("|")]
        head = found.get(f"{naming.names['output']}.weight")
        if head and not head.shared:
            return any(name in found or name.removeprefix(naming.optional_prefix) in found for name in embeddings)
    return False


@contextmanager
def _config_errors(source: Path) -> Iterator[None]:
    try:
        yield
    except ValidationError as error:
        raise InvalidRequest(f"{source}: {explain(error)}") from None
    except KeyError as error:
        raise InvalidRequest(f"{source}: {error.args[0]} is missing") from None
    except InvalidRequest as error:
        raise InvalidRequest(f"{source}: {error}") from None
    except (TypeError, ValueError, ArithmeticError, IndexError) as error:
        raise InvalidRequest(f"{source} holds an unusable value: {error}") from None


def _end_tokens(config: dict[str, Any]) -> frozenset[int]:
    ends = config.get("eos_token_id")
    return frozenset(int(end) for end in (ends if isinstance(ends, list) else [ends]) if end is not None)
