"""Seeded changes to valid inputs, for each parser. `python -m tests.fuzz.guided` searches for longer."""

import random
import re

import pytest

from tests.fuzz.targets import ODD_WORDS, TARGETS


def mutated(data, generator):
    for _ in range(generator.choice([1, 1, 2, 4])):
        words = [match.span() for match in re.finditer(rb'"[^"]*"|[\w.]+', data[:2000])] or [(0, 0)]
        position = generator.randrange(min(len(data), generator.choice([600, 10**6])) + 1)
        start, end = generator.choice([generator.choice(words), (position, position + generator.choice([0, 1, 4]))])
        other = data[slice(*generator.choice(words))]
        piece = generator.choice([generator.choice(ODD_WORDS), other, generator.randbytes(end - start), b""])
        data = data[:start] + piece + data[end:]
    return data


@pytest.mark.parametrize("name", TARGETS)
def test_a_changed_input_is_read_or_refused(name, tmp_path):
    target = TARGETS[name]
    samples = target.samples(tmp_path)
    assert all(target.run(sample, tmp_path) for sample in samples)
    generator = random.Random(0)
    accepted = [target.run(mutated(generator.choice(samples), generator), tmp_path) for _ in range(200)]
    assert any(accepted) and (name == "reply" or not all(accepted))  # any text is some reply


def test_a_date_with_a_huge_minute_is_only_an_unreadable_time(tmp_path, caplog):
    trace = b"time,input_length,output_length\n2023-11-16 18:15,3,4\n2023-11-16 18:" + b"9" * 32 + b":50,3,1\n"
    assert TARGETS["trace"].run(trace, tmp_path)
    assert "line 3" in caplog.text and "arrival times are ignored" in caplog.text
