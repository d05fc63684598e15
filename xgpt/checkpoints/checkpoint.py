"""Opens a checkpoint on disk: describes its model and finds where each tensor is stored."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from xgpt.checkpoints.families import family_of
from xgpt.checkpoints.families.family import Naming
from xgpt.checkpoints.gguf import architectures
from xgpt.checkpoints.gguf.file import GGUFFile
from xgpt.checkpoints.gguf.formats import format_of_type
from xgpt.checkpoints.packed import scheme_format
from xgpt.checkpoints.quantization_config import Scheme, read_scheme
from xgpt.checkpoints.sources import SourceFinder, TensorKey, TensorSource
from xgpt.checkpoints.stored import StoredTensor, has_weights, stored_tensors
from xgpt.core.errors import InvalidRequest
from xgpt.core.formats import DTYPE_BYTES, MXFP4, DType, Quantization, WeightFormat
from xgpt.core.model import ModelSpec
from xgpt.core.record import explain
from xgpt.core.tensors import EXPERT, matrices
from xgpt.files.stored import file_errors, read_json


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

    def sources(self) -> dict[TensorKey, list[TensorSource]]:
        """Returns the sources of every tensor of the model.

        Raises `InvalidRequest` if a tensor is missing or has the wrong shape.
        """
        return SourceFinder(self.path, self.spec, self.naming, self.scheme, self.stored_tensors()).find_all()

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


def _stored_formats(checkpoint: Checkpoint) -> dict[TensorKey, WeightFormat | None]:
    """Returns the format of each matrix of a quantized checkpoint. Without weight files, the config decides."""
    keys = [(role, layer) for role, layer, _ in matrices(checkpoint.spec)]
    scheme = checkpoint.scheme
    if file := checkpoint.gguf:
        names = {
            (role, layer): f"{name.format(layer, 0)}.weight"
            for role, layer in keys
            for name in checkpoint.naming.names[role.removesuffix(".weight")].split("|")
            if f"{name.format(layer, 0)}.weight" in file.shapes
        }
        return {key: format_of_type(file.type_name(name)) for key, name in names.items()}
    if not scheme:
        return {}
    if has_weights(checkpoint.path):
        sources = checkpoint.sources()
        return {key: packed.format for key in keys if (packed := sources[key][0].packed)}
    if scheme.layout == "mxfp4":
        return {(role, layer): MXFP4 for role, layer in keys if role.startswith(EXPERT)}
    return {
        (role, layer): scheme_format(scheme)
        for role, layer in keys
        if layer is not None or (role == "output.weight" and scheme.has_output_head)
    }


def is_config(path: Path) -> bool:
    """Returns whether a MODEL is only a config.json, by that or another name."""
    return path.suffix.lower() == ".json" and not path.is_dir()


def _open_gguf(path: Path) -> Checkpoint:
    file = GGUFFile(path)
    with _config_errors(path):
        spec = architectures.read_spec(file)
        end_tokens = frozenset(architectures.read_end_tokens(file))
        return Checkpoint(path, spec, architectures.read_dtype(file), end_tokens, architectures.naming_of(file), file)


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
        # transformers 5 has moved this option from the config to the generation config.
        forced = {key: generation_config[key] for key in ("forced_bos_token_id",) if key in generation_config}
        spec = _as_stored(family.spec(config | forced), folder, family.naming)
        text_config = config.get("text_config") or {}
        end_tokens = _end_tokens(generation_config) or _end_tokens(config) or _end_tokens(text_config)
        named_dtypes = (part.get(key) for part in (config, text_config) for key in ("dtype", "torch_dtype"))
        dtype = next((name for name in named_dtypes if name in DTYPE_BYTES), family.dtype)
        return Checkpoint(folder, spec, dtype, end_tokens, family.naming, scheme=scheme)


def _as_stored(spec: ModelSpec, folder: Path, naming: Naming) -> ModelSpec:
    """Corrects a spec where the folder's tensors say more than its config.

    A head with values of its own may have been fine-tuned, even if the config says that it is tied to the embedding.
    A bias on the logits is often left out, as it is all zeros.
    """
    if not (spec.tied_embeddings or "logits" in spec.biased):
        return spec
    try:
        stored = stored_tensors(folder)
    except InvalidRequest:
        return spec

    def find(module: str, parameter: str = "weight") -> StoredTensor | None:
        names = (name for pattern in naming.names[module].split("|") for name in naming.spellings(pattern, parameter))
        packed_names = (name + suffix for name in names for suffix in ("", "_packed", ".qweight"))
        return next((stored[name] for name in packed_names if name in stored), None)

    if (head := find("output")) and not head.shared and find("embedding"):
        spec = spec.model_copy(update={"tied_embeddings": False})
    if "logits" in spec.biased and not find("logits", "bias"):
        spec = spec.model_copy(update={"biased": tuple(name for name in spec.biased if name != "logits")})
    return spec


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
