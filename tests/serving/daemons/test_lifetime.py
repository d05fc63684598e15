"""However a server or a run ends, it leaves no process and no socket behind."""

import json
import os
import shutil
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from ipaddress import ip_address

import psutil
import pytest
import torch
from safetensors.torch import load_file, save_file

import xgpt
from tests.serving.threaded import threaded_server
from tests.support import command, is_gone, pids_of, serving, tokens_of, wait_for, write_schedule


def leftovers(folder):
    return [path for path in folder.rglob("*") if not path.name.startswith("xgpt-user-")]


@pytest.mark.parametrize("ending", ["SIGINT", "SIGTERM", "SIGKILL"])
def test_the_end_of_a_server(checkpoint, tmp_path, sockets, monkeypatch, ending):
    monkeypatch.setenv("XDG_RUNTIME_DIR", str(sockets))
    with serving(checkpoint, "--schedule", write_schedule(tmp_path, (2, 2), decode_batch=1)) as (server, client):
        pids = pids_of(client)
        assert not [link for pid in (server.pid, *pids) for link in psutil.Process(pid).net_connections("inet")]
        assert all(path.stat().st_mode & 0o777 == 0o700 for path in sockets.iterdir())
        chunks = client.stream("Hi", max_tokens=1000, ignore_eos=True)
        first = next(chunks)
        os.kill(pids[0], signal.SIGSTOP)  # so that the request is still open
        with ThreadPoolExecutor() as pool:
            queued = pool.submit(client.generate, "Hi", max_tokens=5, ignore_eos=True)
            wait_for(lambda: client.status()["waiting"])
            os.killpg(server.pid, getattr(signal, ending))
            if ending == "SIGTERM":
                wait_for(lambda: client.status()["draining"])
                with pytest.raises(xgpt.Unavailable, match="shutting down"):
                    client.generate("Hi")
                os.kill(pids[0], signal.SIGCONT)
            else:
                assert isinstance(queued.exception(), xgpt.Unavailable)
        if ending == "SIGTERM":
            assert (len(tokens_of([first, *chunks])), len(queued.result().token_ids)) == (1000, 5)
        else:
            with pytest.raises(xgpt.Unavailable):
                list(chunks)
        errors = server.communicate()[1]
    assert server.returncode == (-9 if ending == "SIGKILL" else 0)
    assert "Traceback" not in errors
    wait_for(lambda: all(map(is_gone, pids)))
    # Nothing can remove a killed server's own socket; the next server replaces it.
    assert [path.name for path in leftovers(sockets)] == (["xgpt.sock"] if ending == "SIGKILL" else [])


def test_a_tensor_parallel_server_listens_on_loopback_alone_and_a_drain_has_an_end(checkpoint, tmp_path, sockets):
    flags = ["--schedule", write_schedule(tmp_path, [(4, 2)]), "--drain", "100ms"]
    with serving(checkpoint, *flags, XDG_RUNTIME_DIR=sockets) as (server, client):
        pids = pids_of(client)
        links = [link for pid in (server.pid, *pids) for link in psutil.Process(pid).net_connections("inet")]
        assert psutil.CONN_LISTEN in {link.status for link in links}
        assert all(ip_address(link.laddr.ip).is_loopback for link in links)
        chunks = client.stream("Hi", max_tokens=4000, ignore_eos=True)
        next(chunks)
        os.kill(pids[1], signal.SIGSTOP)
        server.terminate()
        with pytest.raises(xgpt.Unavailable, match="has shut down"):
            list(chunks)
        errors = server.communicate()[1]
    assert (server.returncode, "1 open requests were cut off" in errors, "Traceback" in errors) == (0, True, False)
    wait_for(lambda: all(map(is_gone, pids)))
    assert not leftovers(sockets)


@pytest.mark.parametrize("moment", ["profiling", "running"])
def test_ctrl_c_ends_a_run_cleanly(checkpoint, tmp_path, sockets, moment):
    lines = [{"prompt": [1], "max_tokens": count, "ignore_eos": True} for count in [1] + [4000] * 9]
    (tmp_path / "in.jsonl").write_text("\n".join(map(json.dumps, lines)))
    cache = {"XGPT_CACHE": tmp_path} if moment == "profiling" else {}
    flags = ["--input", tmp_path / "in.jsonl", "--decode-batch", 2, "--devices", "cpu:1"]
    with command("run", checkpoint, *flags, XDG_RUNTIME_DIR=sockets, **cache) as run:
        if moment == "running":
            assert json.loads(run.stdout.readline())["index"] == 0  # written as it came
        wait_for(lambda: any(path.name == "0" for path in leftovers(sockets)))
        children = psutil.Process(run.pid).children(recursive=True)
        os.killpg(run.pid, signal.SIGINT)
        errors = run.communicate()[1]
    assert run.returncode == 130
    assert all(line.startswith("xgpt: ") for line in errors.splitlines())
    assert children
    assert all(is_gone(child.pid) for child in children)
    assert not leftovers(sockets)


def test_ctrl_c_ends_a_run_whose_reader_has_stalled(checkpoint, tmp_path):
    (tmp_path / "in.jsonl").write_text(json.dumps({"prompt": [1], "max_tokens": 1, "id": "x" * 2**21}))
    with command("run", checkpoint, "--input", tmp_path / "in.jsonl", "--devices", "cpu:1") as run:
        assert run.stdout.read(1) == "{"
        os.killpg(run.pid, signal.SIGINT)
        assert run.wait(60) == 130


def test_a_second_server_is_refused_and_the_first_keeps_its_clients(checkpoint, client, cli):
    status, _, errors = cli("serve", checkpoint, "--endpoint", client.endpoint)
    assert (status, "already listening" in errors) == (2, True)
    with xgpt.Client(client.endpoint) as newcomer:
        assert newcomer.status()["workers"] == client.status()["workers"]


@pytest.mark.parametrize("ending", ["pass", "os.kill(os.getpid(), 9)"])
def test_start_needs_no_main_guard_and_its_server_ends_with_the_script(checkpoint, tmp_path, sockets, ending):
    (tmp_path / "random.py").write_text("raise SystemExit('the working folder was searched for modules')")
    (script := sockets / "script.py").write_text(
        "import os, sys, xgpt\n"
        f"client = xgpt.start({str(checkpoint)!r}, schedule={str(write_schedule(tmp_path))!r})\n"
        "assert 'torch' not in sys.modules\n"
        "print(client.status()['workers'][0]['pid'], flush=True)\n" + ending
    )
    environment = os.environ | {"XDG_RUNTIME_DIR": str(sockets)}
    done = subprocess.run([sys.executable, script], capture_output=True, text=True, cwd=tmp_path, env=environment)
    assert "Traceback" not in done.stderr
    wait_for(lambda: is_gone(int(done.stdout)) and leftovers(sockets) == [script])


def test_start_raises_what_the_server_found(checkpoint, capfd):
    with pytest.raises(xgpt.InvalidRequest, match="no model at"):
        xgpt.start("/no/such/model")
    with pytest.raises(xgpt.NoSchedule, match="lowest bound"):
        xgpt.start(checkpoint, latency="0.001ms", workload="fixed:8,8", devices="cpu:1")
    assert "Traceback" not in capfd.readouterr().err


def test_a_request_whose_logits_are_not_numbers_fails_alone(checkpoint, tmp_path):
    folder = shutil.copytree(checkpoint, tmp_path / "model")
    tensors = load_file(folder / "model.safetensors")
    tensors["lm_head.weight"] = tensors["model.embed_tokens.weight"].clone()
    tensors["model.embed_tokens.weight"][7] = torch.nan
    save_file(tensors, folder / "model.safetensors")
    with threaded_server(folder, schedule=write_schedule(tmp_path)) as client:
        good = client.generate([1, 2], max_tokens=1).token_ids
        with pytest.raises(xgpt.Error, match="not a number"):
            client.generate([7] * 20)
        assert client.generate([1, 2], max_tokens=1).token_ids == good  # on the same page
