"""A checkpoint on disk: what model it holds, and where each tensor lies."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pydantic import ValidationError
from safetensors import SafetensorError, safe_open

from xgpt.checkpoints import gguf_llama
from xgpt.checkpoints.families import family_of
from xgpt.checkpoints.gguf_file import GGUFFile
from xgpt.core.errors import InvalidRequest
from xgpt.core.files import file_errors, read_json
from xgpt.core.model import DTYPE_BYTES, DType, ModelSpec
from xgpt.core.record import explain


@dataclass(frozen=True)
class Checkpoint:
    path: Path
    spec: ModelSpec
    dtype: DType
    end_tokens: frozenset[int]
    names: Mapping[str, str]
    gguf: GGUFFile | None = None

    def tensor_name(self, role: str, layer: int | None) -> str:
        module, kind = role.split(".")
        return f"{self.names[module].format(layer)}.{kind}"

    def tensor_files(self) -> dict[str, Path]:
        """The file of each tensor, after checking that all are there with the right shapes."""
        if self.gguf:
            found = {name: (self.path, shape) for name, shape in self.gguf.shapes.items()}
        else:
            found = _read_safetensors(self.path)
        for role, layer, shape in self.spec.tensors(range(self.spec.layers)):
            name = self.tensor_name(role, layer)
            if name not in found:
                raise InvalidRequest(f"{self.path} lacks the tensor {name}")
            if found[name][1] != shape:
                raise InvalidRequest(
                    f"{found[name][0]}: tensor {name} has the shape {found[name][1]}, but the config needs {shape}"
                )
        return {name: file for name, (file, _) in found.items()}


def open_checkpoint(path: Path) -> Checkpoint:
    """Reads the description alone, so a folder without weights will do."""
    if not path.is_dir():
        file = GGUFFile(path)
        with _config_errors(path):
            spec, ends = gguf_llama.read_spec(file), frozenset(gguf_llama.read_end_tokens(file))
            return Checkpoint(path, spec, gguf_llama.read_dtype(file), ends, gguf_llama.NAMES, file)
    if not (path / "config.json").exists():
        other = next(path.glob("*.gguf"), None)
        raise InvalidRequest(f"{path} holds no config.json" + (f"; did you mean {other}?" if other else ""))
    config = read_json(path / "config.json")
    generation = read_json(file_path) if (file_path := path / "generation_config.json").exists() else {}
    with _config_errors(path / "config.json"):
        family = family_of(config["model_type"])
        if config.get("tie_word_embeddings"):
            with suppress(InvalidRequest):  # a head that is stored all the same may have been tuned apart
                config["tie_word_embeddings"] = f"{family.names['output']}.weight" not in _read_safetensors(path)
        if quantization := config.get("quantization_config"):
            raise InvalidRequest(f"checkpoints quantized with {quantization['quant_method']} are not supported")
        dtype = config.get("dtype") or config.get("torch_dtype")
        ends = _end_tokens(generation) or _end_tokens(config)
        return Checkpoint(path, family.spec(config), dtype if dtype in DTYPE_BYTES else "float32", ends, family.names)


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


def _read_safetensors(folder: Path) -> dict[str, tuple[Path, tuple[int, ...]]]:
    index, whole = folder / "model.safetensors.index.json", folder / "model.safetensors"
    if whole.exists():
        files = [whole]
    elif index.exists():
        shards = read_json(index).get("weight_map")
        if not isinstance(shards, dict):
            raise InvalidRequest(f"{index}: weight_map is missing")
        files = sorted({folder / str(name) for name in shards.values()})
    else:
        raise InvalidRequest(f"{folder} holds neither {whole.name} nor {index.name}; only safetensors weights are read")
    found: dict[str, tuple[Path, tuple[int, ...]]] = {}
    for file in files:
        with file_errors("read", file), file.open("rb") as start:
            if start.read(23) == b"version https://git-lfs":
                raise InvalidRequest(f"{file} is a Git LFS pointer, not the weights; run git lfs pull")
        try:
            with safe_open(file, "numpy") as tensors:
                found |= {name: (file, tuple(tensors.get_slice(name).get_shape())) for name in tensors.keys()}  # noqa: SIM118
        except SafetensorError as error:
            raise InvalidRequest(f"{file} is damaged or cut short: {error}") from None
    return found
