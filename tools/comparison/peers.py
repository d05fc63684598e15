"""Installs a peer (another inference engine) in its own virtual environment, and runs it as a child process."""

import json
import math
import os
import shutil
import signal
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from xgpt.serving.host.machine import usable_device

PEERS_FOLDER = Path(__file__).parents[2] / ".peers"  # holds the peers' environments, converted models and logs
TORCH_REQUIREMENT = "torch==2.13.0"
RUNNERS_FOLDER = Path(__file__).parents[1] / "peers"
_OFFLINE_VARIABLES = {
    "HF_HUB_DISABLE_TELEMETRY": "1",
    "HF_HUB_OFFLINE": "1",
    "DO_NOT_TRACK": "1",
    "VLLM_NO_USAGE_STATS": "1",
}

# The keyword arguments of a peer's runner. The key "weights" is not passed on: it selects the converted model's type.
PeerSettings = dict[str, Any]


class PeerFailed(Exception):
    """A peer could not be installed, or could not run a job. The peer's log file has the details."""


@dataclass(frozen=True)
class Peer:
    """Describes another engine: how it is installed, how it gets a model, and which settings are worth trying."""

    title: str  # shown in tables and messages
    name: str  # names its environment, and its runner tools/peers/run_NAME.py
    packages: tuple[str, ...]
    candidate_settings: tuple[PeerSettings, ...]
    # Takes the peer, the source folder, the target path and the weights' type. None if the peer reads the source.
    convert: Callable[["Peer", Path, Path, str], object] | None = None

    @property
    def folder(self) -> Path:
        """The peer's virtual environment."""
        return PEERS_FOLDER / self.name

    @property
    def log(self) -> Path:
        return PEERS_FOLDER / f"{self.name}.log"

    def _environment(self) -> dict[str, str]:
        """Returns the environment variables for the peer's processes.

        A separate HOME keeps the peer's caches, and OpenVINO's telemetry setting, out of the user's home folder.
        """
        device = usable_device()
        cores = ",".join(str(core.processors[0]) for core in device.split(device.threads))
        return {
            **os.environ,
            **_OFFLINE_VARIABLES,
            "VLLM_HOST_IP": "127.0.0.1",
            "GLOO_SOCKET_IFNAME": "lo",
            "VLLM_ENABLE_V1_MULTIPROCESSING": "0",
            "VLLM_CPU_KVCACHE_SPACE": "2",
            "VLLM_CPU_OMP_THREADS_BIND": cores,
            "HOME": str(self.folder),
            "PATH": f"{self.folder / 'bin'}:{os.environ['PATH']}",
        }

    def call(self, *command: object, isolated: bool = True) -> None:
        """Runs a command and logs its output. An `isolated` command gets the peer's environment variables."""
        PEERS_FOLDER.mkdir(exist_ok=True)
        with self.log.open("a") as log:
            environment = self._environment() if isolated else None
            child = subprocess.run(list(map(str, command)), stdout=log, stderr=log, env=environment)
        if child.returncode:
            raise PeerFailed(f"{self.title}: {command[0]} failed; see {self.log}")

    def install(self) -> None:
        """Creates the peer's virtual environment, unless it already has the same packages."""
        stamp = self.folder / "installed"
        if stamp.exists() and stamp.read_text().split() == list(self.packages):
            return
        print(f"installing {self.title} into {self.folder}", file=sys.stderr, flush=True)
        self.call(sys.executable, "-m", "venv", self.folder, isolated=False)
        pip = [self.folder / "bin" / "python", "-m", "pip"]
        if TORCH_REQUIREMENT in self.packages:
            self.call(*pip, "install", TORCH_REQUIREMENT, isolated=False)
        self.call(*pip, "install", *self.packages, isolated=False)
        # These three packages are built for a torch with CUDA, and fail to import beside any other torch.
        self.call(*pip, "uninstall", "--yes", "torchvision", "torchaudio", "torchcodec", isolated=False)
        stamp.write_text(" ".join(self.packages))

    def converted_model(self, model: Path, weight_type: str) -> Path:
        """Returns the model in the peer's format. A conversion is reused until the source's weights change."""
        if not self.convert:
            return model
        modified_at_s = int((model / "model.safetensors").stat().st_mtime)
        target = self.folder / f"{model.name}-{modified_at_s}-{weight_type}"
        if not target.exists():
            # The result is moved into place at the end, so that an interrupted conversion is never reused.
            unfinished = self.folder / "unfinished"
            shutil.rmtree(unfinished, ignore_errors=True)
            unfinished.mkdir()
            self.convert(self, model, unfinished / "model", weight_type)
            (unfinished / "model").rename(target)
        return target

    @contextmanager
    def start(self, model: Path, settings: PeerSettings) -> Iterator["PeerProcess"]:
        """Starts the peer's runner in a process group of its own, and kills that group on exit."""
        options = {"threads": usable_device().threads, **settings}
        weight_type = options.pop("weights", "")
        options["model"] = str(self.converted_model(model.resolve(), weight_type))
        runner = RUNNERS_FOLDER / f"run_{self.name}.py"
        with (
            self.log.open("a") as log,
            subprocess.Popen(
                [self.folder / "bin" / "python", runner, json.dumps(options)],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=log,
                text=True,
                env=self._environment(),
                start_new_session=True,
            ) as process,
        ):
            try:
                yield PeerProcess(self, process)
            finally:
                with suppress(ProcessLookupError):
                    os.killpg(process.pid, signal.SIGKILL)


@dataclass(frozen=True)
class PeerProcess:
    """A started peer, which takes jobs as JSON lines. The other end is tools/peers/driver.py."""

    peer: Peer
    process: "subprocess.Popen[str]"

    def _ask(self, job: dict[str, Any]) -> Any:
        """Returns the driver's reply. Between jobs the peer is suspended, because some engines spin while they wait."""
        process = self.process
        assert process.stdin
        assert process.stdout
        try:
            os.killpg(process.pid, signal.SIGCONT)
            os.write(process.stdin.fileno(), json.dumps(job).encode() + b"\n")
            reply = json.loads(process.stdout.readline())
            os.killpg(process.pid, signal.SIGSTOP)
        except (OSError, ValueError):
            raise PeerFailed(f"{self.peer.title} has ended; see {self.peer.log}") from None
        return reply

    def run(
        self,
        requests: list[tuple[list[int], int]],
        concurrency: int,
        timeout_s: float = math.inf,
        bound_s: float = math.inf,
        follows: dict[int, int] | None = None,
    ) -> Any:
        """Runs a job, and returns the driver's reply. Each request is a prompt and its forced output length."""
        job = {"requests": requests, "concurrency": concurrency, "most_s": timeout_s, "bound_s": bound_s}
        reply = self._ask(job | {"follows": list((follows or {}).items())})
        for request_id, tokens in reply["outputs"]:
            _, output_tokens = requests[request_id]
            if len(tokens) != output_tokens:
                raise PeerFailed(f"{self.peer.title} did not keep to the forced lengths")
        return reply

    def save_logits(self, texts: list[list[int]], path: Path) -> bool:
        """Writes the logits at every position of the texts to a .npy file. Returns False if the peer gives none out."""
        return bool(self._ask({"texts": texts, "path": str(path)})["saved"])
