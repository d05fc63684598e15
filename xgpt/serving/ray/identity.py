"""Short names by which machines tell whether they hold the same xgpt and the same checkpoint."""

import hashlib
import os
from importlib.metadata import version
from pathlib import Path

from xgpt.checkpoints.checkpoint import Checkpoint
from xgpt.files.stored import file_errors

_BLOCK = 2**16
_BLOCKS = 2048  # of each file; one of up to 128 MiB is read whole


def build() -> str:
    """Two installations from git may differ under one version number, so the source counts too."""
    digest = hashlib.sha256()
    for folder, _, names in sorted(os.walk(Path(__file__).parents[2], followlinks=True)):
        for name in sorted(name for name in names if name.endswith(".py")):
            digest.update(Path(folder, name).read_bytes())
    return f"{version('xgpt')} ({digest.hexdigest()[:8]})"


def fingerprint(checkpoint: Checkpoint, *, weights: bool) -> str:
    """Of the config, and of blocks that are spread evenly over the weights."""
    digest = hashlib.sha256(checkpoint.spec.model_dump_json().encode())
    for path in checkpoint.weight_files() if weights else ():
        with file_errors("read", path), path.open("rb") as file:
            digest.update(b"%d" % (size := path.stat().st_size))
            for start in range(0, size, max(_BLOCK, size // _BLOCKS)):
                digest.update(os.pread(file.fileno(), _BLOCK, start))
    return digest.hexdigest()[:12]
