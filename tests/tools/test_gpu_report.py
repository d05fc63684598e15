"""The report for the first person with a GPU, on pretend ones."""

import os
import subprocess
import sys

import pytest

from tests.cuda.machines import pretending
from tests.support import ROOT, random_llama, save_tokenizer


def report_of(model, folder, *flags, **environment):
    output = folder / "report.txt"
    command = [sys.executable, "-m", "benchmarks.gpu_report", model, "--output", output, *flags]
    done = subprocess.run(command, env=os.environ | environment, cwd=ROOT / "tools", capture_output=True, text=True)
    return done.returncode, output.read_text()


def test_without_a_gpu_every_part_says_why_it_has_failed(checkpoint, tmp_path):
    status, report = report_of(checkpoint, tmp_path, "--skip", "benchmark", "--skip", "swap")
    assert (status, report.count("FAILED"), report.count("CUDA") >= 2) == (1, 2, True), report


@pytest.mark.slow
@pytest.mark.timeout(1200)
def test_all_passes_on_two_pretend_gpus(tmp_path):
    random_llama(num_hidden_layers=2, max_position_embeddings=640).save_pretrained(tmp_path / "model")
    save_tokenizer(tmp_path / "model")
    status, report = report_of(tmp_path / "model", tmp_path, "--requests", "3", **pretending(tmp_path, gpus=2, major=7))
    assert status == 0, report
    assert all(text in report for text in ("CUDA graphs", "tensor parallelism", "swap 2", "without graphs"))
