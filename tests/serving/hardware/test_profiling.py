import pytest

from xgpt.serving.hardware.profiling import without_drift

TRUE_S = {1: 2.0, 8: 3.0, 64: 20.0, 512: 150.0}


@pytest.mark.parametrize("slow", [range(0), range(2), range(6), range(6, 12), range(3, 10), range(12)])
def test_a_slow_spell_changes_the_level_of_the_times_but_not_their_proportions(slow):
    samples = {size: [] for size in TRUE_S}
    for turn, size in enumerate(list(TRUE_S) * 3):
        samples[size].append(TRUE_S[size] * (2 if turn in slow else 1))
    levels = [seconds / TRUE_S[size] for size, seconds in without_drift(samples).items()]
    mostly_slow = sum(sorted(times)[1] > TRUE_S[size] for size, times in samples.items())
    assert levels == pytest.approx([2 ** (mostly_slow / 4)] * 4)
