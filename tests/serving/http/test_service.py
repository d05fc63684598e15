"""Tests API keys, overload, /health, and how the API server's process restarts and stops."""

import json
import os
import signal
from contextlib import closing
from types import SimpleNamespace

import psutil
import pytest

import xgpt
from tests.families import random_model
from tests.support import (
    assert_matches,
    events_of,
    fetch,
    is_gone,
    metrics_of,
    opened,
    pids_of,
    sabotage,
    serving,
    wait_for,
    write_schedule,
)
from xgpt.core.settings import Settings
from xgpt.serving.http import listener

KEY = {"Authorization": "Bearer first"}
LONG = {
    "prompt": "Hi",
    "max_tokens": 600,
    "ignore_eos": True,
    "stream": True,
    "stream_options": {"include_usage": True},
}
# While the file "held" exists, a new worker does not get ready.
HELD = """
make = StageRunner.__init__
def held(*arguments):
    while os.path.exists(os.environ["PYTHONPATH"] + "/held"):
        time.sleep(0.01)
    make(*arguments)
StageRunner.__init__ = held
"""
# While the file "held" exists, no request gets past its 50th token.
STALLED = """
forward = StageRunner.forward
def stalled(stage, step, *rest):
    while step.starts[0] > 50 and os.path.exists(os.environ["PYTHONPATH"] + "/held"):
        time.sleep(0.01)
    return forward(stage, step, *rest)
StageRunner.forward = stalled
"""


def api_server_pid(server):
    children = psutil.Process(server.pid).children()
    return next((child.pid for child in children if "xgpt.serving.http" in child.cmdline()), None)


@pytest.fixture(scope="module")
def guarded(checkpoint, tmp_path_factory):
    folder = tmp_path_factory.mktemp("guarded")
    (folder / "keys").write_text("# ours\r\nfirst\r\n\r\n second \r\n", "utf-16")
    (folder / "xgpt.toml").write_text('http = 0\napi_key_file = "keys"\nallow_unauthenticated = false\nmax_waiting = 2')
    flags = ["--config", folder / "xgpt.toml", "--devices", "cpu:1", "--decode-batch", 1, "--hang", "inf"]
    with serving(checkpoint, *flags, "--workload", "fixed:4,4", "--latency", 77, **sabotage(folder, HELD)) as started:
        yield SimpleNamespace(server=started[0], client=started[1], url=started[1].status()["http"], folder=folder)


def test_a_key_guards_all_but_health(guarded, checkpoint):
    for path in ("/v1/models", "/metrics", "/v1/completions", "/other", "/health/../metrics"):
        for shown in ("", "Bearer", "Bearer firs", "Bearer é", "Basic first", "Bearer # ours"):
            status, _, answer = fetch(guarded.url + path, Authorization=shown)
            assert (status, answer["error"]["code"]) == (401, "invalid_api_key")
    assert fetch(guarded.url + "/health")[::2] == (200, {"status": "ok", "replicas": 1, "replicas_ready": 1})
    [model] = fetch(guarded.url + "/v1/models", Authorization="bearer second", Origin="http://localhost:1")[2]["data"]
    assert (model["id"], model["latency_bound_s"]) == (str(checkpoint), 77)
    assert fetch(guarded.url + "/v1/completions", {"model": checkpoint.name, "prompt": "Hi"}, **KEY)[0] == 200
    assert "first" not in " ".join(psutil.Process(api_server_pid(guarded.server)).cmdline())


def test_overload_is_a_429_and_a_dead_worker_shows_in_health_and_metrics(guarded):
    url, client = guarded.url, guarded.client
    os.kill(pid := pids_of(client)[0], signal.SIGSTOP)
    calls = [opened(url, LONG | {"max_tokens": 9}, key="first")]
    wait_for(lambda: client.status()["running"])
    calls += [opened(url, LONG | {"max_tokens": 9}, key="first") for _ in range(2)]
    wait_for(lambda: client.status()["waiting"] == 2)
    status, headers, answer = fetch(url + "/v1/completions", LONG, **KEY)
    assert (status, int(headers["Retry-After"]) > 0, answer["error"]["type"]) == (429, True, "rate_limit_error")
    found = metrics_of(url, **KEY)
    assert [found[f"xgpt:num_requests_{name}"] for name in ("running", "waiting")] == [1, 2]
    assert found["xgpt:kv_cache_usage_perc"] == 1 / client.status()["kv_pages_total"]
    (guarded.folder / "held").touch()
    os.kill(pid, signal.SIGKILL)
    wait_for(lambda: fetch(url + "/health")[::2] == (503, {"status": "recovering", "replicas": 1, "replicas_ready": 0}))
    (guarded.folder / "held").unlink()
    for call in calls:
        with closing(call):
            assert events_of(call.getresponse().read().decode())[-1]["usage"]["completion_tokens"] == 9
    assert fetch(url + "/health")[0] == 200
    assert {
        "xgpt:restarts_total": 1,
        "xgpt:admission_rejections_total": 1,
        "xgpt:within_bound_ratio": 1,
        "xgpt:latency_bound_seconds": 77,
    }.items() <= metrics_of(url, **KEY).items()


def test_metrics_show_predicted_and_measured_values_until_a_manual_swap(guarded, cli):
    guarded.client.generate("Hi")
    names = [f"xgpt:{name}" for name in ("throughput_rps", "latency_p99_seconds", "step_seconds_total decode")]
    found = metrics_of(guarded.url, **KEY)
    assert all(found[f"{name} {source}"] > 0 for name in names for source in ("predicted", "measured"))
    assert cli("apply", write_schedule(guarded.folder), "--endpoint", guarded.client.endpoint)[0] == 0
    found = metrics_of(guarded.url, **KEY)
    assert (found["xgpt:schedule_version"], "xgpt:throughput_rps predicted" in found) == (2, False)


def test_steps_go_on_without_the_api_server_and_a_dead_one_is_replaced(guarded):
    os.kill(pid := api_server_pid(guarded.server), signal.SIGSTOP)
    assert guarded.client.generate("Hi", max_tokens=3, ignore_eos=True).finish_reason == "length"
    os.kill(pid, signal.SIGKILL)
    assert fetch(guarded.url + "/v1/completions", {"prompt": "Hi"}, **KEY)[0] == 200


@pytest.mark.parametrize("ending", ["SIGINT", "SIGTERM", "SIGKILL"])
def test_the_end_of_a_server_leaves_no_stream_hanging(checkpoint, tmp_path, sockets, ending):
    flags = ["--schedule", write_schedule(tmp_path), "--http", "localhost:0"]
    (tmp_path / "held").touch()
    with serving(checkpoint, *flags, XDG_RUNTIME_DIR=sockets, **sabotage(tmp_path, STALLED)) as (server, client):
        url = client.status()["http"]
        api_pid = api_server_pid(server)
        with closing(opened(url, LONG)) as call:
            response = call.getresponse()
            os.killpg(server.pid, getattr(signal, ending))
            if ending == "SIGTERM":
                wait_for(lambda: fetch(url + "/health")[2]["status"] == "draining")
                assert (fetch(url + "/health")[0], fetch(url + "/v1/completions", LONG)[0]) == (503, 503)
                (tmp_path / "held").unlink()
            last = events_of(response.read().decode())[-1]
        errors = server.communicate()[1]
    assert last["usage"]["completion_tokens"] == 600 if ending == "SIGTERM" else last["error"]["code"] == "unavailable"
    assert "Traceback" not in errors
    wait_for(lambda: is_gone(api_pid) and not list(sockets.glob("*/head")))


def test_a_model_with_an_encoder_and_no_tokenizer(tmp_path):
    (model := random_model("t5")).save_pretrained(tmp_path)
    schedule = write_schedule(tmp_path, (model.config.num_decoder_layers,))
    with xgpt.start(tmp_path, schedule=schedule, http=0) as client:
        url = client.status()["http"] + "/v1/completions"
        body = {"prompt": [5, 6, 7], "temperature": 0, "logprobs": 0, "return_token_ids": True}
        answer = fetch(url, body)[2]
        assert "no logprobs for its prompt" in json.dumps(fetch(url, body | {"echo": True})[2])
    [choice] = answer["choices"]
    assert_matches(model, [5, 6, 7], choice["token_ids"], choice["logprobs"]["token_logprobs"])
    assert (answer["usage"]["prompt_tokens"], choice["logprobs"]["tokens"][0]) == (
        3,
        f"token_id:{choice['token_ids'][0]}",
    )


@pytest.mark.parametrize(
    ("flags", "variable", "cause"),
    [
        ({"http": "0.0.0.0:0"}, None, "open to other machines"),
        ({"http": "*:0"}, None, "open to other machines"),
        ({"http": "[::]:0"}, None, "open to other machines"),
        ({"http": "0:0"}, None, "open to other machines"),
        ({"http": "0.0.0.0:0"}, " ", "XGPT_API_KEY holds no API key"),
        ({"http": "0"}, "two words", "one word"),
        ({"http": "0", "api_key_file": "/no/file"}, "key", "cannot read /no/file"),
        ({"http": "localhost"}, None, "not HOST:PORT"),
        ({"http": "localhost:65536"}, None, "not HOST:PORT"),
        ({"http": "0.0.0.0:0"}, "key", None),
        ({"http": "0.0.0.0:0", "allow_unauthenticated": True}, None, None),
    ],
)
def test_only_loopback_is_open_without_a_key(monkeypatch, flags, variable, cause):
    bound = []
    monkeypatch.setattr(
        listener.socket, "create_server", lambda address, **_: bound.append(address) or listener.socket.socket()
    )
    if variable:
        monkeypatch.setenv("XGPT_API_KEY", variable)
    try:
        with listener.open_http_listener(Settings(model="m", **flags)) as http_listener:
            assert (cause, bound, http_listener.keys) == (None, [("0.0.0.0", 0)], [variable] * bool(variable))
    except xgpt.InvalidRequest as error:
        assert (cause in str(error), bound) == (True, [])  # noqa: PT017


def test_a_port_in_use_is_refused_before_the_model_is_read(url, cli, sockets):
    status, _, errors = cli("serve", "/no/model", "--http", url, "--endpoint", f"ipc://{sockets}/own")
    assert (status, "already in use" in errors) == (2, True)
