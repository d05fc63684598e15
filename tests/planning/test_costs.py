import pytest

from xgpt.planning.costs import Curve, Load, ProfiledCosts
from xgpt.planning.profile import Split


def test_a_curve_joins_its_points_levels_dips_and_goes_on_past_the_end():
    curve = Curve({1: 3.0, 2: 1.0, 4: 6.0, 11: 22.0})
    assert [curve(size) for size in (0.5, 1, 2, 3, 11, 21)] == pytest.approx([2, 2, 2, 4, 22, 42])


def test_a_step_costs_its_layers_its_overheads_and_the_output_head():
    points = [(1, 64), (2, 512), (8, 128), (32, 256)]
    costs = ProfiledCosts(
        Split(
            dense_s={1: 1.0, 101: 11.0},
            decode_attention_s=[(n, s, 0.5 + 0.1 * n + 0.01 * n * s) for n, s in points],
            encode_attention_s=[(n, s, 0.001 * n * s * (s + 1) / 2) for n, s in points],
            output_s={1: 7.0, 21: 27.0},
            turn_s={1: 0.3, 2: 0.3},
            transfer_s={1: 0.2, 2: 0.2},
        )
    )
    layer_s = 2.0 + 0.5 + 1.1 + 10
    assert costs.stage_times((3, 1), Load("decode", 11, 11, 1000, 11)) == pytest.approx(
        [3 * layer_s + 0.3, layer_s + 0.2 + 17]
    )
    assert costs.stage_times((2,), Load("encode", 1, 51, 4000, 0)) == pytest.approx([2 * (6 + 4) + 0.3])
