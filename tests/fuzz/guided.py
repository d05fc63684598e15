"""Fuzzes one parser, guided by coverage, with limits of 10 s and 2 GB for an input. It needs `pip install atheris`.

Further arguments go to libFuzzer, as in: python -m tests.fuzz.guided gguf -max_total_time=60
"""

import logging
import sys
from pathlib import Path
from tempfile import mkdtemp

import atheris

with atheris.instrument_imports(include=["xgpt"], enable_loader_override=False):
    from tests.fuzz.targets import ODD_WORDS, TARGETS


def main():
    program, name, *options = sys.argv
    target = TARGETS[name]
    folder = Path(mkdtemp(prefix="fuzz-"))  # it keeps the corpus, and any input that fails
    (corpus := folder / "corpus").mkdir()
    for index, sample in enumerate(target.samples(folder)):
        (corpus / str(index)).write_bytes(sample)
    escaped = ("".join(f"\\x{byte:02x}" for byte in word) for word in ODD_WORDS)
    (folder / "words").write_text("".join(f'"{word}"\n' for word in escaped))
    logging.disable()
    limits = ["-timeout=10", "-rss_limit_mb=2048", f"-dict={folder}/words", f"-artifact_prefix={folder}/"]
    atheris.Setup([program, str(corpus), *limits, *options], lambda data: target.run(data, folder))
    atheris.Fuzz()


if __name__ == "__main__":
    main()
