import gc
import os
import signal
import tempfile
from pathlib import Path

os.environ |= {"HF_HUB_OFFLINE": "1", "HF_HUB_DISABLE_TELEMETRY": "1", "HF_HUB_DISABLE_PROGRESS_BARS": "1"}
os.environ["OMP_WAIT_POLICY"] = "passive"  # or the reference's idle threads spin on the workers' cores
os.environ["TRITON_INTERPRET"] = "1"

os.environ["no_proxy"] = os.environ["NO_PROXY"] = "127.0.0.1"
os.environ.pop("XGPT_API_KEY", None)

import pytest
from hypothesis import HealthCheck, Phase, settings

pytest.register_assert_rewrite("tests.support", "tests.matrix", "tests.cuda", "tests.quantized")

import xgpt  # noqa: E402
from tests.quantized import write_mixed_gguf  # noqa: E402
from tests.support import REAL_MODEL, random_llama, save_tokenizer, write_schedule  # noqa: E402
from xgpt.cli.main import main  # noqa: E402
from xgpt.serving.hardware import profiling  # noqa: E402

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
    phases=[Phase.explicit, Phase.generate],  # shrinking a failed search takes minutes
)
settings.load_profile("seeded")


def pytest_collection_modifyitems(items):
    """Starts with Ray's tests, whose waiting leaves a core to the linters, and with the longest single test."""
    items.sort(key=lambda item: item.path.name not in ("test_ray.py", "test_package.py"))


def pytest_collection_finish():
    """Spares every collection the million objects of torch and transformers."""
    gc.freeze()


@pytest.fixture(scope="session", autouse=True)
def _own_folders(tmp_path_factory):
    """No test touches the user's cache or default socket, nor a GPU unless it asks."""
    with tempfile.TemporaryDirectory(dir="/tmp") as runtime:
        os.environ |= {"XGPT_CACHE": str(tmp_path_factory.mktemp("cache")), "XDG_RUNTIME_DIR": runtime}
        os.environ["CUDA_VISIBLE_DEVICES"] = ""
        yield


@pytest.fixture
def sockets():
    """A folder whose path is short enough for sockets."""
    with tempfile.TemporaryDirectory(dir="/tmp") as folder:
        yield Path(folder)


@pytest.fixture(scope="session")
def llama():
    return random_llama(tie_word_embeddings=True)


@pytest.fixture(scope="session")
def checkpoint(llama, tmp_path_factory):
    folder = tmp_path_factory.mktemp("llama")
    llama.save_pretrained(folder)
    save_tokenizer(folder)
    return folder


@pytest.fixture(scope="session")
def mixed_gguf(tmp_path_factory):
    return write_mixed_gguf(tmp_path_factory.mktemp("mixed") / "mixed.gguf")


@pytest.fixture(scope="session")
def real_model():
    if not REAL_MODEL.exists():
        pytest.skip("the demo model is not there; make test fetches it")
    return REAL_MODEL


@pytest.fixture(scope="session")
def client(checkpoint, tmp_path_factory):
    """A server on two stages, whose pool of 3,200 tokens is smaller than the model's context."""
    schedule = write_schedule(tmp_path_factory.mktemp("schedule"), (2, 2))
    flags = {"kv_memory": 100 * 2 * 32 * 48 * 4, "http": "127.0.0.1:0", "served_model_name": "tiny"}
    with xgpt.start(checkpoint, schedule=schedule, **flags) as started:
        yield started


@pytest.fixture(scope="session")
def url(client):
    return client.status()["http"]


@pytest.fixture
def cli(capfd, monkeypatch):
    """Runs a command in this process, and returns its status, output and errors. It profiles in one round."""
    monkeypatch.setattr(profiling, "ROUNDS", 1)
    handlers = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)}

    def run(*arguments):
        capfd.readouterr()
        return main(list(map(str, arguments))), *capfd.readouterr()

    yield run
    for number, handler in handlers.items():
        signal.signal(number, handler)
