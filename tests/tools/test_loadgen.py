import json
import subprocess
import sys

import pytest

from tests.support import ROOT


def loadgen(*flags):
    return subprocess.run([sys.executable, ROOT / "tools/loadgen.py", *flags], capture_output=True, text=True)


@pytest.mark.parametrize("pace", [(), ("--concurrency", "3"), ("--rate", "200")])
def test_every_request_runs_to_its_forced_length(client, pace):
    done = loadgen("--endpoint", client.endpoint, "--workload", "fixed:20,7", "--requests", "25", *pace, "--json")
    stats = json.loads(done.stdout)
    assert (done.returncode, stats["completed"], stats["failed"], stats["within_bound"]) == (0, 25, 0, 1)
    assert stats["output_tokens_per_s"] == pytest.approx(7 * stats["throughput_rps"])
    assert 0 < stats["latency_p50_s"] <= stats["latency_p99_s"]


def test_refused_requests_are_counted_and_explained(client):
    done = loadgen("--endpoint", client.endpoint, "--workload", "fixed:5000,1", "--requests", "3", "--json")
    assert (done.returncode, json.loads(done.stdout)["failed"]) == (1, 3)
    assert "context is 4096" in done.stderr


def test_a_missing_server_is_one_clear_line():
    done = loadgen("--workload", "S", "--requests", "3")
    assert (done.returncode, done.stderr.count("\n"), "no server" in done.stderr) == (1, 1, True)
