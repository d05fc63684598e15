"""Computes xgpt's logits at every position of some texts, with the kernels that serve.

It runs as a program, since a worker's kernels pin their process to its cores. Standard input holds the job as JSON: the
`settings` that choose the weights, the `texts` as token ids, and the `path` of the .npy file to write.
"""

import json
import math
import sys

import numpy as np

from xgpt.core.memory import Pool
from xgpt.core.settings import Settings
from xgpt.core.tensors import whole
from xgpt.serving.deployment.target import open_model
from xgpt.serving.hardware.detection import detect_hardware
from xgpt.stages.backends.interface import ModelSizes
from xgpt.stages.backends.selection import open_device
from xgpt.stages.model.runner import StageRunner
from xgpt.stages.model.weights import checkpoint_weights
from xgpt.transport.collectives import Group
from xgpt.transport.stage_messages import Forward


def main() -> None:
    job = json.load(sys.stdin)
    settings = Settings(**job["settings"], devices="cpu")
    checkpoint = open_model(settings, weights=True)
    runtime, memory = detect_hardware(settings, checkpoint, to_run=True)
    spec = runtime.spec
    choose_backend = open_device(runtime.device, runtime.kernels)
    backend, findings = choose_backend(
        runtime.dtype, ModelSizes(spec.hidden, spec.head_size, spec.has_large_activations)
    )
    if failed := [finding.kernel for finding in findings if finding.state != "right"]:
        sys.exit(f"these kernels failed their self-check: {', '.join(failed)}")
    pages = math.ceil(max(map(len, job["texts"])) / memory.page_tokens)
    runner = StageRunner(
        spec, backend, checkpoint_weights(checkpoint), whole(spec), Pool(pages, memory.page_tokens), Group()
    )
    logits = []
    for text in job["texts"]:
        tables = [list(range(pages))]
        step = Forward(step=0, phase="encode", starts=[0], counts=[len(text)], tables=tables, tokens=text, outputs=[])
        stack, batch, attends = runner.prepare(step)
        x = runner.model.embed(runner.backend.staging.upload(np.array(text)), batch.positions)
        logits.append(runner.model.logits(stack(x, attends)).numpy())
    np.save(job["path"], np.stack(logits))


if __name__ == "__main__":
    main()
