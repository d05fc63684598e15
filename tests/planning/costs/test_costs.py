"""The costs of a step, from a made-up profile."""

import pytest

from tests.support import make_layout, tiny_spec
from xgpt.batching.load import StepLoad
from xgpt.core.memory import Memory
from xgpt.planning.costs.model import Curve, ProfiledCosts
from xgpt.planning.costs.profile import Times
from xgpt.planning.costs.timing import Timing


def test_a_curve_joins_its_points_levels_dips_and_goes_on_past_the_end():
    curve = Curve({1: 3.0, 2: 1.0, 4: 6.0, 11: 22.0})
    assert [curve(size) for size in (0.5, 1, 2, 3, 11, 21)] == pytest.approx([2, 2, 2, 4, 22, 42])


def times(scale=1.0, **changes):
    points = [(1, 64), (2, 512), (8, 128), (32, 256)]
    fields = {
        "dense_s": {1: scale, 101: 11 * scale},
        "decode_attention_s": [(n, s, 0.5 + 0.1 * n + 0.01 * n * s) for n, s in points],
        "encode_attention_s": [(n, s, 0.001 * n * s * (s + 1) / 2) for n, s in points],
        "output_s": {1: 7.0, 21: 27.0},
        "handover_s": {1: 0.04, 2: 0.04},
        "turn_s": {1: 0.3, 2: 0.3},
        "transfer_s": {1: 0.2, 2: 0.2},
    }
    return ProfiledCosts(Times(**fields | changes))


def timing(layout, costs, encoder_layers=0):
    spec = tiny_spec().model_copy(update={"encoder_layers": encoder_layers})
    return Timing(Memory(spec, "float16", 32, 0), layout, costs)


ROWS, ROWS_S = StepLoad(11, 11, 11, 1000), 2.0 + 0.5 + 1.1 + 10
PROMPT, PROMPT_S = StepLoad(1, 0, prompt_tokens=51, prompt_pairs=4000), 6 + 4


def test_a_step_costs_its_layers_its_overheads_and_the_output_head():
    assert timing(make_layout((3, 1)), {1: times()}).step(ROWS) == pytest.approx([3 * ROWS_S + 0.3, ROWS_S + 0.2 + 17])
    assert timing(make_layout((2,)), {1: times()}).step(PROMPT) == pytest.approx([2 * PROMPT_S + 0.3])


def test_prompts_rows_and_padding_share_one_pass_over_the_weights():
    load = StepLoad(12, 11, 11, 1000, 40, 4000, padding=10)
    assert times().layer_s(load) == pytest.approx(7 + 1.1 + 10 + 4)


def test_a_tensor_parallel_stage_has_its_own_times_and_two_sums_a_layer():
    costs = {1: times(), 2: times(0.5, sum_s={1: 0.7, 2: 0.7})}
    assert timing(make_layout([(3, 2), 1]), costs).step(ROWS)[0] == pytest.approx(3 * (ROWS_S - 1 + 1.4) + 0.3)


def test_under_waa_prompts_run_on_the_encoder_and_both_sides_pay_for_the_hand_over():
    step_timing = timing(make_layout((3, 1), (4,)), {1: times()})
    assert step_timing.step(PROMPT) == pytest.approx([4 * PROMPT_S + 0.3 + (4 * 0.04 + 0.2) / 2])
    assert step_timing.handover(51) == pytest.approx([(3 * 0.04 + 0.2) / 2, (0.04 + 0.2) / 2])


def test_a_model_with_an_encoder_runs_prompts_through_the_encoder():
    step_timing = timing(make_layout((3, 1)), {1: times(encoder_dense_s={1: 1.0, 2: 1.0})}, encoder_layers=6)
    assert step_timing.step(PROMPT) == pytest.approx([3 * 5 + 0.3, 3 * 5 + 0.2])
    assert step_timing.handover(51) == pytest.approx([3 * 0.04 + 0.2, 0.04 + 0.2])
