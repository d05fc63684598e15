"""Gives pretend GPUs to a test's own process, or to the workers that it starts."""

import json
import os
from contextlib import contextmanager
from unittest.mock import patch

import pytest
import torch

from tests.cuda import host
from tests.cuda.pretend import Machine
from tests.support import ROOT
from xgpt.cuda.pages import WORD_BYTES, source
from xgpt.serving.executor.fork_server import fork_server
from xgpt.stages.backends.gpu.startup import open_gpu

GPU = torch.device("cuda", 0)


@contextmanager
def pretend(**traits):
    """Installs a pretend machine with these traits in the calling thread, and yields it."""
    with pytest.MonkeyPatch.context() as patches, Machine(**traits) as machine, torch.inference_mode():
        machine.install(patches)
        open_gpu(GPU.index)
        yield machine


def pretending(folder, **traits):
    """Returns the environment in which workers have pretend GPUs."""
    (folder / "sitecustomize.py").write_text(
        "import gc, sys\nif any(word.startswith('xgpt.stages') for word in sys.orig_argv):\n"
        "    gc.disable()\n"  # as the fork server does while it imports torch
        "    from tests.cuda.pretend import install_permanently\n    install_permanently()\n"
        "    gc.freeze()\n    gc.enable()"
    )
    built = {code: str(host.build(code, host.SHARED)) for code in map(source, WORD_BYTES)}
    return {"PYTHONPATH": f"{folder}:{ROOT}", "PRETEND": json.dumps(traits | {"libraries": built})}


@contextmanager
def workers_with(environment):
    """Sets environment variables for the workers that this process starts. None removes a variable."""
    with patch.dict(os.environ, {name: value or "" for name, value in environment.items()}):
        for name in [name for name, value in environment.items() if value is None]:
            del os.environ[name]
        fork_server().close()
        try:
            yield
        finally:
            fork_server().close()
