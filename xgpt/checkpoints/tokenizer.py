"""Reads a checkpoint's tokenizer and chat template into the form that the head uses.

transformers understands every format in which a folder stores them, but it takes seconds to load. So this module runs
itself as a subprocess to convert them once, and caches the result. A GGUF file's vocabulary is read directly.
"""

import gc
import hashlib
import json
import logging
import os
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path
from typing import Literal

from xgpt.checkpoints.checkpoint import Checkpoint
from xgpt.checkpoints.gguf.file import GGUFFile
from xgpt.checkpoints.gguf.vocabulary import GGUFVocabulary, VocabularyReader
from xgpt.core.errors import InvalidRequest
from xgpt.core.record import Record
from xgpt.files.cache import cache_path, read_cached, write_cached
from xgpt.files.stored import file_errors, read_json

log = logging.getLogger(__name__)

# A folder has a tokenizer if it holds one of these files.
_VOCABULARY_FILES = ("tokenizer.json", "tokenizer.model", "spiece.model", "vocab.json")
# These glob patterns match every file that a tokenizer may need.
TOKENIZER_FILES = ("tokenizer*", "*tokens*.json", "spiece.model", "vocab.json", "merges.txt", "chat_template*")


class TokenizerFiles(Record):
    """Holds a tokenizer and its chat template in a form that can be used without transformers."""

    format: Literal[1] = 1
    tokenizer: str | GGUFVocabulary  # the text is JSON for the tokenizers package
    chat_template: str | None
    special_tokens: dict[str, str]  # the text of each, by a name such as "bos_token"
    end_tokens: list[int] = []  # in addition to those that the checkpoint's config names


def read_tokenizer(checkpoint: Checkpoint) -> TokenizerFiles | None:
    """Returns the checkpoint's tokenizer, or None if it has none."""
    return _read_gguf(checkpoint.gguf) if checkpoint.gguf else _read_folder(checkpoint.path)


def _read_gguf(file: GGUFFile) -> TokenizerFiles | None:
    if "tokenizer.ggml.tokens" not in file.metadata:
        return None
    try:
        reader = VocabularyReader(file)
        fields = {
            "tokenizer": reader.vocabulary(),
            "chat_template": file.metadata.get("tokenizer.chat_template"),
            "special_tokens": reader.named_tokens(),
            "end_tokens": reader.end_tokens(),
        }
        return TokenizerFiles.parse(fields)
    except InvalidRequest as error:
        raise InvalidRequest(f"cannot read the tokenizer of {file.path}: {error}") from None


def _read_folder(folder: Path) -> TokenizerFiles | None:
    with file_errors("read the tokenizer of", folder):
        if not any((folder / name).exists() for name in _VOCABULARY_FILES):
            return None
        files = {file for pattern in TOKENIZER_FILES for file in folder.glob(pattern) if file.is_file()}
        digests = [hashlib.sha256(file.read_bytes()).digest() for file in sorted(files)]
    # The key includes this module's source, so that a change to the conversion invalidates the cache.
    path = cache_path("tokenizer", digests, version("transformers"), Path(__file__).read_bytes())
    if cached := read_cached(TokenizerFiles, path):
        return cached
    log.info("reading the tokenizer (once)")
    converted = _convert_in_subprocess(folder)
    write_cached(converted, path)
    return converted


def _convert_in_subprocess(path: Path) -> TokenizerFiles:
    environment = os.environ | {"HF_HUB_OFFLINE": "1", "HF_HUB_DISABLE_TELEMETRY": "1"}
    command = [sys.executable, "-P", "-m", __name__, str(path)]
    process = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, env=environment)
    if process.returncode:
        last_line = process.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        raise InvalidRequest(f"cannot read the tokenizer of {path}: {last_line}")
    return TokenizerFiles.parse(json.loads(process.stdout.splitlines()[-1]))


def _convert(path: Path) -> TokenizerFiles:
    """Loads the tokenizer with transformers. Only the subprocess calls this."""
    from transformers import AutoTokenizer

    loaded = AutoTokenizer.from_pretrained(path, trust_remote_code=False)
    template = loaded.chat_template
    processor_template = path / "chat_template.json"  # a model that also reads images may have only this one
    if not template and processor_template.exists():
        template = read_json(processor_template).get("chat_template")
    return TokenizerFiles(
        tokenizer=loaded.backend_tokenizer.to_str(),
        chat_template=template.get("default") if isinstance(template, dict) else template,
        special_tokens={name: token for name, token in loaded.special_tokens_map.items() if isinstance(token, str)},
        end_tokens=[] if loaded.eos_token_id is None else [loaded.eos_token_id],
    )


def _main() -> None:
    path = Path(sys.argv[1])
    gc.disable()  # the imports make many objects and no garbage
    # transformers imports torch wherever it finds it, which takes seconds, but a tokenizer does not need it.
    sys.modules["torch"] = None  # type: ignore[assignment]
    try:
        print(json.dumps(_convert(path).model_dump()))
    except Exception as error:  # the parent process shows the last line of standard error
        sys.exit(f"{type(error).__name__}: {' '.join(str(error).split())}")
    gc.freeze()  # the interpreter would otherwise collect once more at its exit


if __name__ == "__main__":
    _main()
