"""Tests serving on a real Ray cluster of two machines."""

import json
import shutil
import tempfile
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pytest

import xgpt
from tests.serving.ray.cluster import HOSTS, Cluster, skip_without_namespaces
from tests.serving.threaded import threaded_server
from tests.support import (
    ROOT,
    assert_matches,
    make_layout,
    random_llama,
    random_prompt,
    tokens_of,
    wait_for,
    write_schedule,
)
from xgpt.checkpoints.checkpoint import open_checkpoint
from xgpt.core.memory import Memory

PROMPTS = [random_prompt(length, seed) for seed, length in enumerate([70, 5, 33, 150, 1, 64])]


@pytest.fixture(scope="module")
def cluster():
    skip_without_namespaces()
    with tempfile.TemporaryDirectory(dir="/tmp") as folder, ExitStack() as cleanup:
        yield Cluster(Path(folder), cleanup)


def hosts_of(client):
    return [worker["device"].partition("/")[0] for worker in client.status()["workers"] if worker["ready"]]


@contextmanager
def under_load(client, expected):
    """Keeps requests running throughout the block, and checks their answers. Each has begun before the block does."""
    begun, ended = set(), []

    def repeat_request(index):
        while not ended:
            chunks = []
            for chunk in client.stream(PROMPTS[index], max_tokens=len(expected[index]), ignore_eos=True):
                chunks.append(chunk)
                begun.add(index)
            assert tokens_of(chunks) == expected[index]

    with ThreadPoolExecutor(len(PROMPTS)) as threads:
        running = [threads.submit(repeat_request, index) for index in range(len(PROMPTS))]
        try:
            wait_for(lambda: len(begun) == len(PROMPTS) or any(future.done() for future in running))
            yield
        finally:
            ended.append(True)
        for future in running:
            future.result()


def test_two_machines_answer_as_one_does_and_outlive_the_second(cluster, checkpoint, llama, client, cli, tmp_path):
    alone = client.generate_many(PROMPTS, max_tokens=60, ignore_eos=True)
    expected, both = [answer.token_ids for answer in alone], list(HOSTS)
    assert_matches(llama, PROMPTS[0], expected[0])
    flags = ["--schedule", write_schedule(tmp_path, (2, 2), draft_tokens=3), "--draft", checkpoint, "--hang", 6]
    with cluster.serving(checkpoint, *flags) as (_, remote):
        assert hosts_of(remote) == both
        for node, worker in enumerate(remote.status()["workers"]):
            sockets = [
                line for line in cluster.on(node, "ss", "-Hltnp").splitlines() if f"pid={worker['pid']}," in line
            ]
            assert [line.split()[3].partition(":")[0] for line in sockets] == [HOSTS[node]]
        with under_load(remote, expected):
            wait_for(lambda: remote.status()["accepted_tokens"] > 100)
            (tmp_path / "waa").mkdir()
            waa = write_schedule(tmp_path / "waa", (4,), encoder=(4,), draft_tokens=3)
            assert cli("apply", waa, "--endpoint", remote.endpoint)[0] == 0
        with under_load(remote, expected):
            assert (remote.status()["schedule"]["policy"], hosts_of(remote)) == ("waa-c", both)
            with cluster.cut():
                wait_for(lambda: hosts_of(remote) == both[:1])
            wait_for(lambda: hosts_of(remote) == both, 120)
        with under_load(remote, expected):
            cluster.kill(1)
            wait_for(lambda: hosts_of(remote) == both[:1])
        cluster.boot(1)
        wait_for(lambda: hosts_of(remote) == both, 120)
        assert remote.generate(PROMPTS[0], max_tokens=60, ignore_eos=True).token_ids == expected[0]
        assert remote.generate(PROMPTS[0], max_tokens=1).cached_tokens == 64


@pytest.mark.slow
def test_two_machines_quantize_as_one_does(cluster, checkpoint, tmp_path):
    schedule = write_schedule(tmp_path, (2, 2))
    with threaded_server(checkpoint, quantization="int4", schedule=schedule) as local:
        expected = local.generate(PROMPTS[0], max_tokens=30, ignore_eos=True, logprobs=0)
    with cluster.serving(checkpoint, "--schedule", schedule, "--quantization", "int4") as (_, remote):
        assert (hosts_of(remote), remote.status()["quantization"][:4]) == (list(HOSTS), "int4")
        assert remote.generate(PROMPTS[0], max_tokens=30, ignore_eos=True, logprobs=0).logprobs == expected.logprobs


@pytest.mark.slow
def test_a_slow_link_is_measured_and_avoided(cluster, checkpoint, tmp_path):
    """With two stages, WAA sends only a short prompt's KV over the link; others send every token's activations."""

    def answer(*words):
        with cluster.command(*words, "--json") as process:
            output, errors = process.communicate()
        assert process.returncode == 0, errors
        return json.loads(output)

    with cluster.slowed("1mbit"):
        first, _ = answer("profile", checkpoint, "--output", stored := tmp_path / "profile.json")["machines"]
    assert first["links"][HOSTS[1]]["bytes_per_s"] < 3e5 < first["links"][HOSTS[0]]["bytes_per_s"]
    flags = ["--profile", stored, "--stages", 2, "--decode-batch", 32, "--workload", "fixed:24,200"]
    assert answer("plan", checkpoint, *flags)["schedule"]["encoder_stages"]


@pytest.mark.parametrize("fault", ["absent", "other", "version"])
def test_a_machine_that_differs_is_named_before_serving(cluster, checkpoint, tmp_path, fault):
    path, other = checkpoint, tmp_path
    if fault == "other":
        (model := random_llama(tie_word_embeddings=True)).model.norm.weight.data[7] += 1
        model.save_pretrained(other)
    elif fault == "version":
        path = ROOT / "xgpt" / "report" / "page.py"
        (other := Path(shutil.copy(path, tmp_path))).write_text(path.read_text() + "# changed\n")
    with cluster.replaced(path, other), cluster.command("serve", checkpoint) as server:
        output, errors = server.communicate()
    cause = {"absent": "holds no config.json", "other": "another checkpoint", "version": "has xgpt 0."}[fault]
    assert (server.returncode, output) == (2, ""), errors
    assert f"the machine {HOSTS[1]}" in errors and cause in errors and "Traceback" not in errors


def test_it_fails_clearly_when_the_rest_cannot_hold_the_model(cluster, checkpoint, tmp_path):
    """This test must come last, because it leaves the cluster broken."""
    memory = Memory(open_checkpoint(checkpoint).spec, "float32", 32, 0)
    (info := tmp_path / "meminfo").write_text(
        f"MemAvailable: {memory.fixed_bytes(make_layout((2, 2))) // 2048 + 99} kB\n"
    )
    cluster.on(0, "mount", "--bind", info, "/proc/meminfo")
    with cluster.serving(checkpoint, "--schedule", write_schedule(tmp_path, (2, 2))) as (server, remote):
        cluster.kill(1)
        with pytest.raises(xgpt.Unavailable):
            remote.generate([1, 2, 3], max_tokens=2)
        last = server.communicate()[1].splitlines()[-1]
    assert server.returncode == 1
    assert f"the machine {HOSTS[1]} is lost" in last and "the model is too large" in last
