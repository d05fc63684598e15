"""Inputs past their limits are refused, in a process that the kernel ends at 1 GiB more memory or 60 s of work."""

import gzip
import json
import resource
import struct
import subprocess
import sys
from pathlib import Path
from unittest.mock import patch

import psutil
import pytest

from tests.fuzz.targets import TARGETS
from tests.serving.chats import QUESTION, tool
from tests.serving.http.test_translation import MODEL
from tests.support import ROOT
from xgpt.checkpoints.gguf.file import GGUFFile
from xgpt.cli.jobs.prompts import PromptFile
from xgpt.core.errors import InvalidRequest
from xgpt.files import text

GGUF_ARRAY, GGUF_STRING = 9, 8


def gguf(tensors, keys, rest=b""):
    return b"GGUF" + struct.pack("<IQQ", 3, tensors, keys) + rest


def one_key(value_type, value):
    return gguf(0, 1, struct.pack("<Q", 1) + b"k" + struct.pack("<I", value_type) + value)


def chat(**fields):
    return json.dumps({"messages": [QUESTION], **fields}).encode()


def with_schema(schema):
    return chat(response_format={"type": "json_schema", "json_schema": {"schema": schema}})


def batch_line(body):
    return b'{"custom_id": "a", "url": "/v1/chat/completions", "body": ' + body + b"}"


def cases():
    """Yields a parser's name, an input, and the words of its refusal. A GGUF header is followed by 8 GiB of zeros."""
    yield "gguf", gguf(2**40, 0), "more than 131072 tensors"
    yield "gguf", gguf(0, 2**40), "more than 65536 metadata keys"
    yield "gguf", one_key(GGUF_STRING, struct.pack("<Q", 2**32)), "more than 268435456 bytes"
    yield "gguf", one_key(GGUF_ARRAY, struct.pack("<IQ", GGUF_STRING, 2**29)), "more than 4194304 array items"
    yield "gguf", one_key(GGUF_ARRAY, struct.pack("<IQ", GGUF_ARRAY, 1) * 10**5), "damaged"
    yield "gguf", gguf(1, 0, struct.pack("<QI", 0, 2**29)), "more than 8 dimensions"
    bodies = [
        (with_schema({"enum": list(range(10**6))}), "262144"),
        (with_schema({"description": "x" * 10**7}), "262144"),
        (chat(structured_outputs={"regex": "a" * 10**7}), "262144"),
        (chat(tools=[tool(f"f{index}", {}) for index in range(10**4)]), "512"),
        (chat(tools=[tool("f", {str(index): {} for index in range(10**5)})]), "1048576"),
        (chat(chat_template_kwargs={"a": "x" * 10**7}), "1048576"),
        (b'{"tools": ' + b"[" * 10**6 + b"]" * 10**6 + b"}", "nested deeper"),
    ]
    for body, cause in bodies:
        yield "chat", body, cause
        yield "batch", batch_line(body), cause
    yield "batch", batch_line(chat(user="x" * 2**24)), "longer than 16777216 characters"
    yield "batch", 2**12 * gzip.compress(b"\n" * 2**24), "unpack it first"


def read_batch(path):
    # The true limit would write a gigabyte.
    with patch.object(text, "MAX_UNPACKED_BYTES", 2**25), text.open_text(path) as file:
        for line in PromptFile(file, model=MODEL):
            if isinstance(line.request, InvalidRequest):
                raise line.request


def refuse_all(folder):
    readers = {"gguf": GGUFFile, "chat": TARGETS["chat"].read, "batch": read_batch}
    process = psutil.Process()
    resource.setrlimit(resource.RLIMIT_DATA, (process.memory_info().data + 2**30,) * 2)
    resource.setrlimit(resource.RLIMIT_CPU, (round(sum(process.cpu_times()[:2])) + 60,) * 2)
    path = folder / "input"
    for name, data, cause in cases():
        with path.open("wb") as file:
            file.write(data)
            file.truncate(2**33 if name == "gguf" else len(data))
        with pytest.raises(InvalidRequest, match=cause):
            readers[name](path)
        print(name)


def test_every_input_past_its_limit_is_refused_in_little_memory_and_time(tmp_path):
    done = subprocess.run([sys.executable, "-m", "tests.fuzz.test_limits", tmp_path], cwd=ROOT, capture_output=True)
    assert (done.returncode, len(done.stdout.split())) == (0, 22), done.stderr.decode()[-2000:]


if __name__ == "__main__":
    refuse_all(Path(sys.argv[1]))
