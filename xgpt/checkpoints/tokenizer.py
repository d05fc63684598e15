"""Reads a checkpoint's tokenizer and chat template into the form that the head uses.

transformers understands every format that they are stored in, but it takes seconds to load and imports torch.
So this module runs itself as a subprocess to convert them once, and caches the result.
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
from typing import Any, Literal

from tokenizers import Tokenizer, pre_tokenizers, processors

from xgpt.checkpoints.checkpoint import Checkpoint
from xgpt.checkpoints.gguf_file import GGUFFile
from xgpt.core.errors import InvalidRequest
from xgpt.core.record import Record
from xgpt.files.cache import cache_path, read_cached, write_cached
from xgpt.files.stored import file_errors

log = logging.getLogger(__name__)

# A folder has a tokenizer if it holds one of these files.
_VOCABULARY_FILES = ("tokenizer.json", "tokenizer.model", "spiece.model", "vocab.json")
# These glob patterns match every file that a tokenizer may need.
TOKENIZER_FILES = ("tokenizer*", "*tokens*.json", "spiece.model", "vocab.json", "merges.txt", "chat_template*")
# A GGUF file names one end token, and llama.cpp recognizes the others by their text.
_GGUF_END_TEXTS = ["<|eot_id|>", "<|eom_id|>", "<|end_of_text|>", "<|im_end|>", "<|endoftext|>"]


class TokenizerFiles(Record):
    """Holds a tokenizer and its chat template in a form that can be used without transformers."""

    format: Literal[1] = 1
    tokenizer: str  # JSON for the tokenizers package
    chat_template: str | None
    special_tokens: dict[str, str]  # the text of each, by a name such as "bos_token"
    end_tokens: list[int] = []  # in addition to those that the checkpoint's config names


def read_tokenizer(checkpoint: Checkpoint) -> TokenizerFiles | None:
    """Returns the checkpoint's tokenizer, or None if it has none."""
    with file_errors("read the tokenizer of", checkpoint.path):
        contents = _tokenizer_contents(checkpoint)
    if contents is None:
        return None
    digests = [hashlib.sha256(content).digest() for content in contents]
    # The key includes this module's source, so that a change to the conversion invalidates the cache.
    path = cache_path("tokenizer", digests, version("transformers"), Path(__file__).read_bytes())
    if cached := read_cached(TokenizerFiles, path):
        return cached
    log.info("reading the tokenizer (once)")
    converted = _convert_in_subprocess(checkpoint.path)
    write_cached(converted, path)
    return converted


def _tokenizer_contents(checkpoint: Checkpoint) -> list[bytes] | None:
    """Returns the bytes that define the tokenizer: a GGUF file's header, or each of a folder's tokenizer files."""
    path = checkpoint.path
    if checkpoint.gguf:
        if "tokenizer.ggml.tokens" not in checkpoint.gguf.metadata:
            return None
        with path.open("rb") as file:
            return [file.read(checkpoint.gguf.header_bytes)]
    if not any((path / name).exists() for name in _VOCABULARY_FILES):
        return None
    files = {file for pattern in TOKENIZER_FILES for file in path.glob(pattern) if file.is_file()}
    return [file.read_bytes() for file in sorted(files)]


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

    if path.is_dir():
        loaded = AutoTokenizer.from_pretrained(path, trust_remote_code=False)
        tokenizer = loaded.backend_tokenizer
        end_texts = [loaded.eos_token]
    else:
        loaded = AutoTokenizer.from_pretrained(path.parent, trust_remote_code=False, gguf_file=path.name)
        tokenizer = _match_llama_cpp(loaded.backend_tokenizer, GGUFFile(path).metadata)
        end_texts = [loaded.eos_token, *_GGUF_END_TEXTS]
    template = loaded.chat_template
    end_tokens = [tokenizer.token_to_id(text) for text in end_texts if text]
    return TokenizerFiles(
        tokenizer=tokenizer.to_str(),
        chat_template=template.get("default") if isinstance(template, dict) else template,
        special_tokens={name: token for name, token in loaded.special_tokens_map.items() if isinstance(token, str)},
        end_tokens=[token for token in end_tokens if token is not None],
    )


def _match_llama_cpp(tokenizer: Tokenizer, metadata: dict[str, Any]) -> Tokenizer:
    """Applies the rules that llama.cpp derives from the name of a file's pre-tokenizer and transformers misses."""
    fields = json.loads(tokenizer.to_str())
    # transformers may add special tokens that the model does not have.
    vocabulary_size = metadata["tokenizer.ggml.tokens"]
    fields["added_tokens"] = [token for token in fields["added_tokens"] if token["id"] < vocabulary_size]
    tokenizer = Tokenizer.from_str(json.dumps(fields))

    pre_tokenizer_name = metadata.get("tokenizer.ggml.pre")
    if pre_tokenizer_name == "smollm":
        digits = pre_tokenizers.Digits(individual_digits=True)
        tokenizer.pre_tokenizer = pre_tokenizers.Sequence([digits, tokenizer.pre_tokenizer])
    elif pre_tokenizer_name in ("llama3", "llama-v3", "llama-bpe"):
        tokenizer.model.ignore_merges = True  # a word that is a token stays whole
        bos = metadata.get("tokenizer.ggml.bos_token_id")
        if bos is not None and metadata.get("tokenizer.ggml.add_bos_token", True):
            tokenizer.post_processor = processors.TemplateProcessing(
                "BOS $A", special_tokens=[{"id": "BOS", "ids": [bos], "tokens": [tokenizer.id_to_token(bos)]}]
            )
    return tokenizer


def _main() -> None:
    path = Path(sys.argv[1])
    gc.disable()  # the imports make many objects and no garbage
    if path.is_dir():
        # transformers imports torch wherever it finds it, which takes seconds, but needs it only for GGUF files.
        sys.modules["torch"] = None  # type: ignore[assignment]
    try:
        print(json.dumps(_convert(path).model_dump()))
    except Exception as error:  # the parent process shows the last line of standard error
        sys.exit(f"{type(error).__name__}: {' '.join(str(error).split())}")
    gc.freeze()  # the interpreter would otherwise collect once more at its exit


if __name__ == "__main__":
    _main()
