"""Computes the digests with which machines check that they have the same xgpt and the same checkpoint."""

import hashlib
import os
from importlib.metadata import version
from pathlib import Path

from xgpt.checkpoints.checkpoint import Checkpoint
from xgpt.files.stored import file_errors

_BLOCK_BYTES = 2**16
_BLOCKS_PER_FILE = 2048  # so a file of up to 128 MiB is hashed whole


def build() -> str:
    """Returns xgpt's version with a digest of its Python source.

    The version alone is not enough, because two installations from git may differ under one version number.
    """
    digest = hashlib.sha256()
    for folder, _, names in sorted(os.walk(Path(__file__).parents[2], followlinks=True)):
        for name in sorted(name for name in names if name.endswith(".py")):
            digest.update(Path(folder, name).read_bytes())
    return f"{version('xgpt')} ({digest.hexdigest()[:8]})"


def fingerprint(checkpoint: Checkpoint, *, weights: bool) -> str:
    """Returns a digest of the model's spec and, with `weights`, of blocks spread evenly over each weight file."""
    digest = hashlib.sha256(checkpoint.spec.model_dump_json().encode())
    for path in checkpoint.weight_files() if weights else ():
        with file_errors("read", path), path.open("rb") as file:
            size_bytes = path.stat().st_size
            digest.update(b"%d" % size_bytes)
            stride_bytes = max(_BLOCK_BYTES, size_bytes // _BLOCKS_PER_FILE)
            for offset in range(0, size_bytes, stride_bytes):
                digest.update(os.pread(file.fileno(), _BLOCK_BYTES, offset))
    return digest.hexdigest()[:12]
