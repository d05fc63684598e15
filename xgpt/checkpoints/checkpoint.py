"""Opens a checkpoint on disk: describes its model and finds where each tensor is stored."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

from pydantic import ValidationError

from xgpt.checkpoints.families import family_of
from xgpt.checkpoints.families.family import Naming
from xgpt.checkpoints.gguf import llama as gguf_llama
from xgpt.checkpoints.gguf.file import GGUFFile
from xgpt.checkpoints.gguf.formats import format_of_type
from xgpt.checkpoints.packed import PackedModule, find_packed, scheme_format
from xgpt.checkpoints.quantization_config import Scheme, read_scheme
from xgpt.checkpoints.stored import StoredTensor, has_weights, stored_tensors
from xgpt.core.errors import InvalidRequest
from xgpt.core.formats import DTYPE_BYTES, DType, Quantization, WeightFormat
from xgpt.core.model import ModelSpec
from xgpt.core.record import explain
from xgpt.core.tensors import matrices, tensors, whole
from xgpt.files.stored import file_errors, read_json


class TensorSource(NamedTuple):
    """Says where a checkpoint stores the values of one role, such as a layer's "query.weight".

    A stored tensor may fuse several roles, as GPT-2 fuses query, key and value. The role's values are then slice
    number `part` of `parts` equal slices along the output dimension.
    """

    file: Path
    name: str
    transposed: bool  # the matrix is stored as (inputs, outputs)
    part: int
    parts: int
    packed: PackedModule | None = None  # a quantized module of a Hugging Face checkpoint, whose codes `name` names


@dataclass(frozen=True)
class Checkpoint:
    """Describes a Hugging Face folder or a GGUF file, without holding any weights."""

    path: Path
    spec: ModelSpec
    dtype: DType
    end_tokens: frozenset[int]
    naming: Naming
    gguf: GGUFFile | None = None  # None for a Hugging Face folder
    scheme: Scheme | None = None  # set for a quantized Hugging Face folder

    def stored_tensors(self) -> dict[str, StoredTensor]:
        """Returns every tensor in the weight files by name. Raises `InvalidRequest` if a file is missing or damaged."""
        if not self.gguf:
            return stored_tensors(self.path)
        return {name: StoredTensor(self.gguf.path_of(name), shape) for name, shape in self.gguf.shapes.items()}

    def sources(self) -> dict[tuple[str, int | None], TensorSource]:
        """Returns the source of every tensor of the model, by role and layer (None outside the layers).

        Raises `InvalidRequest` if a tensor is missing or has the wrong shape.
        """
        stored = self.stored_tensors()
        return {
            (role, layer): self._find_source(stored, role, layer, piece.shape)
            for role, layer, piece in tensors(self.spec, whole(self.spec))
        }

    def weight_files(self) -> list[Path]:
        """Returns the files that hold the model's tensors, once `sources` has checked those."""
        self.sources()
        return sorted({tensor.file for tensor in self.stored_tensors().values()})

    def watch_files(self, *, weights: bool) -> Callable[[], None]:
        """Returns a function that raises `InvalidRequest` if a weight file has changed since this call.

        Call that function before starting more workers, because all workers must hold the same weights.
        Without `weights`, no file is watched.
        """
        files = self.weight_files() if weights else []

        def sizes_and_times() -> list[tuple[int, int]]:
            with file_errors("read", self.path):
                return [(stat.st_size, stat.st_mtime_ns) for stat in map(Path.stat, files)]

        original = sizes_and_times()

        def check() -> None:
            if sizes_and_times() != original:
                raise InvalidRequest(f"{self.path} has changed since the start; restart to use it")

        return check

    def _possible_names(self, module: str, parameter: str, layer: int | None) -> list[str]:
        """Returns the names under which a module's "weight" or "bias" may be stored, the preferred one first."""
        naming = self.naming
        names = [f"{name.format(layer)}.{parameter}" for name in naming.names[module].split("|")]
        if module == "embedding" and self.spec.tied_embeddings:
            # A checkpoint may have kept either of the two tied tensors.
            names.append(f"{naming.names['output']}.{parameter}")
        return names + [name.removeprefix(naming.optional_prefix) for name in names]

    def _find_source(
        self, stored: dict[str, StoredTensor], role: str, layer: int | None, shape: tuple[int, ...]
    ) -> TensorSource:
        module, parameter = role.split(".")
        names = self._possible_names(module, parameter, layer)
        fused_modules = self.naming.fused_with(module)
        part, parts = fused_modules.index(module), len(fused_modules)
        needed_shape = (parts * shape[0], *shape[1:])
        if self.scheme and len(shape) == 2:
            for candidate in names:
                stored_module = candidate.removesuffix(".weight")
                if packed := find_packed(stored, self.scheme, stored_module, (needed_shape[0], shape[1])):
                    codes = packed.tensors["codes"]
                    return TensorSource(stored[codes].file, codes, False, part, parts, packed)

        name = next((name for name in names if name in stored), None)
        if not name:
            raise InvalidRequest(f"{self.path} lacks the tensor {names[0]}")
        transposed = self.naming.transposed and layer is not None and len(shape) == 2
        if transposed:
            needed_shape = needed_shape[::-1]
        tensor = stored[name]
        if tensor.shape != needed_shape:
            raise InvalidRequest(
                f"{tensor.file}: tensor {name} has the shape {tensor.shape}, but the config needs {needed_shape}"
            )
        return TensorSource(tensor.file, name, transposed, part, parts)


def watch_checkpoints(checkpoints: Iterable[Checkpoint | None], *, weights: bool) -> Callable[[], None]:
    """Returns one function that does what `watch_files` does, for all the checkpoints that there are."""
    checks = [checkpoint.watch_files(weights=weights) for checkpoint in checkpoints if checkpoint]

    def check_all() -> None:
        for check in checks:
            check()

    return check_all


def open_checkpoint(path: Path) -> Checkpoint:
    """Reads the description of the model in a folder, a GGUF file or a config. A folder need not hold weights."""
    if path.is_dir():
        checkpoint = _open_folder(path, path / "config.json")
    else:
        checkpoint = _open_folder(path, path) if is_config(path) else _open_gguf(path)
    quantization = Quantization.of(_stored_formats(checkpoint))
    return replace(checkpoint, spec=checkpoint.spec.model_copy(update={"quantization": quantization}))


def _stored_formats(checkpoint: Checkpoint) -> dict[tuple[str, int | None], WeightFormat | None]:
    """Returns the format of each tensor of a quantized checkpoint. Without weight files, the config decides."""
    spec = checkpoint.spec
    scheme = checkpoint.scheme
    if file := checkpoint.gguf:
        names = {
            (role, layer): f"{checkpoint.naming.names[role.removesuffix('.weight')].format(layer)}.weight"
            for role, layer, _ in matrices(spec)
        }
        return {key: format_of_type(file.type_name(name)) for key, name in names.items() if name in file.shapes}
    if not scheme:
        return {}
    if has_weights(checkpoint.path):
        return {key: source.packed.format for key, source in checkpoint.sources().items() if source.packed}
    return {
        (role, layer): scheme_format(scheme)
        for role, layer, _ in matrices(spec)
        if layer is not None or (role == "output.weight" and scheme.has_output_head)
    }


def is_config(path: Path) -> bool:
    """Returns whether a MODEL is only a config.json, by that or another name."""
    return path.suffix.lower() == ".json" and not path.is_dir()


def _open_gguf(path: Path) -> Checkpoint:
    file = GGUFFile(path)
    with _config_errors(path):
        spec = gguf_llama.read_spec(file)
        end_tokens = frozenset(gguf_llama.read_end_tokens(file))
        return Checkpoint(path, spec, gguf_llama.read_dtype(file), end_tokens, gguf_llama.NAMING, file)


def _open_folder(folder: Path, config_path: Path) -> Checkpoint:
    """Opens a Hugging Face folder. For a config file without a folder, both arguments are that file's path."""
    if not config_path.exists():
        gguf_path = next(folder.glob("*.gguf"), None)
        hint = f"; did you mean {gguf_path}?" if gguf_path else ""
        raise InvalidRequest(f"{folder} holds no config.json{hint}")
    config = read_json(config_path)
    generation_path = folder / "generation_config.json"
    generation_config = read_json(generation_path) if generation_path.exists() else {}

    with _config_errors(config_path):
        family = family_of(config["model_type"])
        scheme = read_scheme(config)
        spec = family.spec(config)
        if spec.tied_embeddings and _stores_separate_output_head(folder, family.naming):
            spec = spec.model_copy(update={"tied_embeddings": False})
        end_tokens = _end_tokens(generation_config) or _end_tokens(config)
        stored_dtype = config.get("dtype") or config.get("torch_dtype")
        dtype: DType = stored_dtype if stored_dtype in DTYPE_BYTES else "float32"
        return Checkpoint(folder, spec, dtype, end_tokens, family.naming, scheme=scheme)


def _stores_separate_output_head(folder: Path, naming: Naming) -> bool:
    """Returns whether the folder stores both an embedding and an output head, each with its own values.

    Such a head may have been fine-tuned separately, even if the config says that the two are tied.
    """
    try:
        stored = stored_tensors(folder)
    except InvalidRequest:
        return False
    head_names = [f"{naming.names['output']}.{suffix}" for suffix in ("weight", "weight_packed", "qweight")]
    output_head = next((stored[name] for name in head_names if name in stored), None)
    if not output_head or output_head.shared:
        return False
    embedding_names = [f"{name}.weight" for name in naming.names["embedding"].split("|")]
    return any(name in stored or name.removeprefix(naming.optional_prefix) in stored for name in embedding_names)


@contextmanager
def _config_errors(source: Path) -> Iterator[None]:
    """Turns any error that a bad config value causes into an `InvalidRequest` that names the file."""
    try:
        yield
    except ValidationError as error:
        raise InvalidRequest(f"{source}: {explain(error)}") from None
    except KeyError as error:
        raise InvalidRequest(f"{source}: {error.args[0]} is missing") from None
    except InvalidRequest as error:
        raise InvalidRequest(f"{source}: {error}") from None
    except (TypeError, ValueError, ArithmeticError, IndexError, AttributeError) as error:
        raise InvalidRequest(f"{source} holds an unusable value: {error}") from None


def _end_tokens(config: dict[str, Any]) -> frozenset[int]:
    """Returns the tokens in `eos_token_id`, which may be one token, a list or absent."""
    eos = config.get("eos_token_id")
    tokens = eos if isinstance(eos, list) else [eos]
    return frozenset(int(token) for token in tokens if token is not None)
