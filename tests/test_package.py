"""The package as users get it: built, installed elsewhere, and run from outside the checkout."""

import json
import os
import shutil
import site
import subprocess
import sys
import venv
from pathlib import Path

import pytest

import xgpt
from tests.support import ROOT, assert_matches, slow


def run(*arguments, **options):
    done = subprocess.run(list(map(str, arguments)), capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done


@pytest.fixture(scope="module")
def clone(tmp_path_factory):
    """A repository of the sources as they are now."""
    folder = tmp_path_factory.mktemp("clone") / "xgpt"
    shutil.copytree(ROOT, folder, symlinks=True, ignore=shutil.ignore_patterns(".*", "*.so", "*.egg-info", "build"))
    shutil.copy(ROOT / ".gitignore", folder)
    author = ["-c", "user.name=test", "-c", "user.email=test@localhost", "-c", "commit.gpgsign=false"]
    for arguments in (["init"], ["add", "."], [*author, "commit", "-m", "sources"]):
        run("git", *arguments, cwd=folder)
    return folder


@pytest.mark.parametrize("source", ["wheel", slow("git"), slow("git without a compiler")])
def test_an_installed_copy_runs(clone, llama, checkpoint, tmp_path, source):
    venv.create(tmp_path / "env")
    python = tmp_path / "env/bin/python"
    packages = Path(run(python, "-c", "import site; print(site.getsitepackages()[0])").stdout.strip())
    # It borrows the dependencies; the checkout's editable install does not come along with a plain path.
    (packages / "borrowed.pth").write_text("\n".join(site.getsitepackages()))
    target = f"git+file://{clone}"
    if source == "wheel":  # by way of the source distribution
        run(sys.executable, "-m", "build", "--no-isolation", "--outdir", tmp_path, clone)
        [target] = tmp_path.glob("*.whl")
    compiler = {"CC": "/no/compiler"} if "without" in source else {}
    flags = ["--no-deps", "--no-build-isolation", "--no-index", "--no-cache-dir", "--ignore-installed"]
    run(python, "-m", "pip", "install", *flags, target, env=os.environ | compiler, cwd=tmp_path)
    assert {path.name.split("-")[0] for path in packages.iterdir()} == {"xgpt", "borrowed.pth"}
    assert (packages / "xgpt/cuda/pages.cu").exists()

    line = json.dumps({"prompt": [1, 2, 3], "max_tokens": 5})
    flags = ["--input", "-", "--devices", "cpu:1", "--workload", "S"]
    done = run(tmp_path / "env/bin/xgpt", "run", checkpoint, *flags, input=line, cwd=tmp_path)
    assert_matches(llama, [1, 2, 3], json.loads(done.stdout)["token_ids"])
    assert ("torch kernels" in done.stderr) == ("kernels are not built" in done.stderr) == bool(compiler)


@pytest.mark.parametrize(
    ("module", "absent"), [("xgpt.cli.run", "torch transformers"), ("xgpt.planning.search.planner", "torch zmq uvloop")]
)
def test_heavy_modules_stay_out(module, absent):
    loaded = run(sys.executable, "-c", f"import sys, {module}; print(*sys.modules)").stdout.split()
    assert module in loaded
    assert not set(loaded) & set(absent.split())


def test_the_public_names():
    public = "AsyncClient Client Completion Error InvalidRequest NoSchedule Overloaded Unavailable start"
    assert [getattr(xgpt, name).__name__ for name in xgpt.__all__] == public.split()
