import json
import tomllib

import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import skew

from xgpt import InvalidRequest
from xgpt.core.stats import percentile
from xgpt.planning.workloads.reading import named_workload, read_workload


@pytest.mark.parametrize(("task", "published"), [("S", 63), ("T", 292), ("G", 417), ("C1", 137), ("C2", 579)])
def test_a_task_has_about_the_tail_that_the_paper_gives(task, published):
    assert 0.95 * published <= percentile(named_workload(task, 5000).outputs.tolist(), 99) <= published


def test_a_small_sample_already_has_the_right_means():
    small, large = named_workload("T", 32).summary(), named_workload("t", 5000, seed=1).summary()
    for mean in ("mean_input", "mean_output"):
        assert small[mean] == pytest.approx(large[mean], rel=0.01)


@given(st.integers(1, 2000))
def test_clipping_changes_only_the_requests_that_do_not_fit(tokens):
    whole = named_workload("C2", 50)
    clipped, fits = whole.clipped(tokens), whole.inputs + whole.outputs - 1 <= tokens
    assert clipped.max_request_tokens <= tokens
    assert min(clipped.inputs.min(), clipped.outputs.min()) >= 1
    assert (clipped.inputs == whole.inputs)[fits].all()
    assert (clipped.outputs == whole.outputs)[fits].all()


@pytest.mark.parametrize("name", ["X", "fixed:0,5", "fixed:5", ""])
def test_an_unknown_workload_is_refused(name):
    with pytest.raises(InvalidRequest, match="unknown workload"):
        named_workload(name)


def drawn(tmp_path, output, name="own.toml"):
    text = f"[input]\nmean = 50\ndeviation = 0\n[output]\nmean = 1000\n{output}"
    (tmp_path / name).write_text(json.dumps(tomllib.loads(text)) if name.endswith("json") else text)
    return read_workload(str(tmp_path / name), count=20_000)


@pytest.mark.parametrize("name", ["own.toml", "own.json"])
@pytest.mark.parametrize(
    ("kind", "skewness"),
    [
        ("", 0),
        ('distribution = "log-normal"', 0.608),
        ('distribution = "skew-normal"\nskewness = 0.4', 0.4),
        ('distribution = "skew-normal"\nskewness = -0.7', -0.7),
    ],
)
def test_a_distribution_file_has_the_moments_that_it_names(tmp_path, name, kind, skewness):
    workload = drawn(tmp_path, f"deviation = 200\n{kind}", name)
    assert set(workload.inputs.tolist()) == {50}
    assert (workload.outputs.mean(), workload.outputs.std()) == pytest.approx((1000, 200), rel=0.005)
    assert skew(workload.outputs) == pytest.approx(skewness, abs=0.02)


def test_a_distribution_is_truncated_and_not_clipped(tmp_path):
    outputs = drawn(tmp_path, "deviation = 900\nlongest = 1200").outputs
    assert (outputs.min(), outputs.max()) == (1, 1200)
    assert (outputs == 1200).mean() < 0.002


@pytest.mark.parametrize(
    ("output", "cause"),
    [
        ("", "output.deviation is missing"),
        ("deviation = -1", "output.deviation"),
        ("deviation = 1\nskewness = 0.2", "go together"),
        ("deviation = 1\nlongest = 5", "less than the mean"),
        ('deviation = 1\ndistribution = "zipf"', "log-normal"),
    ],
)
def test_a_bad_distribution_is_refused(tmp_path, output, cause):
    with pytest.raises(InvalidRequest, match=cause):
        drawn(tmp_path, output)
