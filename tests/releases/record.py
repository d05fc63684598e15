"""Records a release: `python -m tests.releases.record tests/releases/COMMIT`, run in a checkout of that commit.

The folder must already hold the files that people write by hand: settings, device sheets and distribution files.
This adds the files that xgpt writes, what xgpt reads from each file, and the public names.
"""

import io
import json
import os
import signal
import sys
import tempfile
from contextlib import redirect_stdout
from pathlib import Path

import xgpt
from tests.releases import surface
from tests.releases.opening import contents, stored_files
from tests.support import command, random_llama, save_tokenizer, wait_for
from xgpt.files.stored import write_json
from xgpt.planning.costs.network import NetworkProfile

JOB = [
    {"prompt": "Grüße", "max_tokens": 4, "id": "first"},
    {"messages": [{"role": "user", "content": "Hi"}], "max_tokens": 4, "temperature": 0.7, "seed": 1, "stop": "x"},
    {"prompt": [1, 2, 3], "max_tokens": 4, "logprobs": 1, "top_k": 5, "presence_penalty": 0.5, "id": 3},
    {"prompt": [4, 5], "max_tokens": 600, "ignore_eos": True},
    {"prompt": [6], "max_tokens": 4, "ignore_eos": True, "id": "last"},
]


def run(*arguments):
    with command(*arguments) as process:
        output, errors = process.communicate()
    assert process.returncode in (0, 1), errors  # a job with a bad line ends with 1
    return output


def capture(function):
    with redirect_stdout(io.StringIO()) as output:
        function()
    return output.getvalue()


def store_plans(checkpoint, folder):
    profile = folder / "profile.json"
    run("profile", checkpoint, "--output", profile)
    planning = ["plan", checkpoint, "--profile", profile, "--workload", "S", "--latency", 1]
    run(*planning, "--policy", "rra", "--stages", 2, "--output", folder / "schedule-rra.json")
    run(*planning, "--policy", "waa-c", "--output", folder / "schedule-waa.json")
    run(*planning, "--policy", "chunked", "--tp", 2, "--output", folder / "schedule-chunked.json")
    # What `profile --ray` stores, for one machine. The link's figures are made up.
    link = {"latency_s": 5e-5, "bytes_per_s": 2e8}
    machine = {"host": "127.0.0.1", "profile": json.loads(profile.read_text()), "head_s": 1e-4}
    network = NetworkProfile.parse({"machines": [machine | {"links": {"127.0.0.1": link}}]})
    write_json(folder / "network.json", network.model_dump(mode="json"))


def store_interrupted_job(checkpoint, folder):
    prompts, results = folder / "job-input.jsonl", folder / "job-output.jsonl"
    prompts.write_text("".join(json.dumps(line, ensure_ascii=False) + "\n" for line in JOB))
    results.write_text("")
    stored = ["--profile", folder / "profile.json", "--schedule", folder / "schedule-rra.json"]
    with command("run", checkpoint, "--input", prompts, "--output", results, *stored) as job:
        wait_for(lambda: results.read_text().count("\n") == 3)
        job.send_signal(signal.SIGINT)
        assert job.wait() == 130


def store_names(checkpoint, folder, scratch):
    serving = {"schedule": folder / "schedule-rra.json", "http": "127.0.0.1:0", "served_model_name": "tiny"}
    with xgpt.start(checkpoint, **serving) as client:
        url = client.status()["http"]
        sections = {
            "flags": surface.flags(),
            "python": surface.python_names(),
            "messages": surface.messages(),
            "commands": surface.command_fields(run, checkpoint, client.endpoint, scratch),
            "loadgen": surface.load_generator_fields(client.endpoint, capture),
            "http": surface.http_fields(url),
            "metrics": surface.metrics(url),
        }
        write_json(folder / "names.json", {title: sorted(set(lines)) for title, lines in sections.items()})


def main(folder, scratch):
    os.environ["XGPT_CACHE"] = str(scratch / "cache")
    checkpoint = scratch / "tiny"
    random_llama(tie_word_embeddings=True).save_pretrained(checkpoint)
    save_tokenizer(checkpoint)
    store_plans(checkpoint, folder)
    store_interrupted_job(checkpoint, folder)
    store_names(checkpoint, folder, scratch)
    opened = (f"{json.dumps(path.name)}: {contents(path)}" for path in stored_files(folder))
    (folder / "opened.json").write_text("{\n" + ",\n".join(opened) + "\n}\n")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        main(Path(sys.argv[1]).resolve(), Path(temporary))
