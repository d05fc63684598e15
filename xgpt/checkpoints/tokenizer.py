"""A checkpoint's tokenizer and chat template, in the form that the head uses.

transformers knows every way of storing them, but takes seconds to load and brings torch along.
So it reads them once, in a process of its own, and the result is cached.
"""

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
from xgpt.files.cache import cache_path, recall, remember
from xgpt.files.stored import file_errors

log = logging.getLogger(__name__)

_VOCABULARIES = ("tokenizer.json", "tokenizer.model", "spiece.model", "vocab.json")
TOKENIZER_FILES = ("tokenizer*", "*tokens*.json", "spiece.model", "vocab.json", "merges.txt", "chat_template*")
# A GGUF file names one end token, and llama.cpp knows the others by their text.
_GGUF_ENDS = ["<|eot_id|>", "<|eom_id|>", "<|end_of_text|>", "<|im_end|>", "<|endoftext|>"]


class TokenizerFiles(Record):
    format: Literal[1] = 1
    tokenizer: str  # JSON for the tokenizers package
    chat_template: str | None
    special_tokens: dict[str, str]
    end_tokens: list[int] = []  # besides those that the checkpoint's config names


def read_tokenizer(checkpoint: Checkpoint) -> TokenizerFiles | None:
    """None if the checkpoint has no tokenizer."""
    path = checkpoint.path
    with file_errors("read the tokenizer of", path):
        if checkpoint.gguf:
            if "tokenizer.ggml.tokens" not in checkpoint.gguf.metadata:
                return None
            with path.open("rb") as file:
                contents = [file.read(checkpoint.gguf.header_bytes)]
        elif any((path / name).exists() for name in _VOCABULARIES):
            files = sorted({file for pattern in TOKENIZER_FILES for file in path.glob(pattern) if file.is_file()})
            contents = [file.read_bytes() for file in files]
        else:
            return None
    digests = [hashlib.sha256(content).digest() for content in contents]
    cached = cache_path("tokenizer", digests, version("transformers"), Path(__file__).read_bytes())
    if found := recall(TokenizerFiles, cached):
        return found
    log.info("reading the tokenizer (once)")
    offline = os.environ | {"HF_HUB_OFFLINE": "1", "HF_HUB_DISABLE_TELEMETRY": "1"}
    command = [sys.executable, "-P", "-m", __name__, str(path)]
    done = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, env=offline)
    if done.returncode:
        cause = done.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        raise InvalidRequest(f"cannot read the tokenizer of {path}: {cause}")
    result = TokenizerFiles.parse(json.loads(done.stdout.splitlines()[-1]))
    remember(result, cached)
    return result


def _convert(path: Path) -> TokenizerFiles:
    from transformers import AutoTokenizer

    folder, options = (path, {}) if path.is_dir() else (path.parent, {"gguf_file": path.name})
    loaded = AutoTokenizer.from_pretrained(folder, trust_remote_code=False, **options)
    tokenizer, template, ends = loaded.backend_tokenizer, loaded.chat_template, [loaded.eos_token]
    if not path.is_dir():
        tokenizer = _follow_llama_cpp(tokenizer, GGUFFile(path).metadata)
        ends += _GGUF_ENDS
    return TokenizerFiles(
        tokenizer=tokenizer.to_str(),
        chat_template=template.get("default") if isinstance(template, dict) else template,
        special_tokens={name: token for name, token in loaded.special_tokens_map.items() if isinstance(token, str)},
        end_tokens=[token for end in ends if end and (token := tokenizer.token_to_id(end)) is not None],
    )


def _follow_llama_cpp(tokenizer: Tokenizer, metadata: dict[str, Any]) -> Tokenizer:
    """Applies the rules that a GGUF file implies by its vocabulary's name, where transformers misses them."""
    fields = json.loads(tokenizer.to_str())
    # transformers may add special tokens that the model does not have.
    size = metadata["tokenizer.ggml.tokens"]
    fields["added_tokens"] = [token for token in fields["added_tokens"] if token["id"] < size]
    tokenizer = Tokenizer.from_str(json.dumps(fields))
    kind, bos = metadata.get("tokenizer.ggml.pre"), metadata.get("tokenizer.ggml.bos_token_id")
    if kind == "smollm":
        digits = pre_tokenizers.Digits(individual_digits=True)
        tokenizer.pre_tokenizer = pre_tokenizers.Sequence([digits, tokenizer.pre_tokenizer])
    elif kind in ("llama3", "llama-v3", "llama-bpe"):
        tokenizer.model.ignore_merges = True  # a word that is a token stays whole
        if bos is not None and metadata.get("tokenizer.ggml.add_bos_token", True):
            tokenizer.post_processor = processors.TemplateProcessing(
                "BOS $A", special_tokens=[{"id": "BOS", "ids": [bos], "tokens": [tokenizer.id_to_token(bos)]}]
            )
    return tokenizer


if __name__ == "__main__":
    try:
        print(json.dumps(_convert(Path(sys.argv[1])).model_dump()))
    except Exception as error:  # the parent shows the last line
        sys.exit(f"{type(error).__name__}: {' '.join(str(error).split())}")
