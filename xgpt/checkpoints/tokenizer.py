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
from typing import Literal

from xgpt.checkpoints.checkpoint import Checkpoint
from xgpt.core.cache import cache_path, recall, remember
from xgpt.core.errors import InvalidRequest
from xgpt.core.files import file_errors
from xgpt.core.record import Record

log = logging.getLogger(__name__)

_VOCABULARIES = ("tokenizer.json", "tokenizer.model", "vocab.json")
TOKENIZER_FILES = ("tokenizer*", "*tokens*.json", "vocab.json", "merges.txt", "chat_template*")


class TokenizerFiles(Record):
    format: Literal[1] = 1
    tokenizer: str  # JSON for the tokenizers package
    chat_template: str | None
    special_tokens: dict[str, str]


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
    cached = cache_path("tokenizer", digests, version("transformers"))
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
    template = loaded.chat_template
    return TokenizerFiles(
        tokenizer=loaded.backend_tokenizer.to_str(),
        chat_template=template.get("default") if isinstance(template, dict) else template,
        special_tokens={name: token for name, token in loaded.special_tokens_map.items() if isinstance(token, str)},
    )


if __name__ == "__main__":
    try:
        print(json.dumps(_convert(Path(sys.argv[1])).model_dump()))
    except Exception as error:  # the parent shows the last line
        sys.exit(f"{type(error).__name__}: {' '.join(str(error).split())}")
