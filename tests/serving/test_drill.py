"""A few seeds of the drill. Its module runs it at full size."""

from collections import Counter

from tests.serving.drill import EVENT_WEIGHTS, run_drills


def test_no_mix_of_swaps_kills_and_cancels_changes_an_answer_or_leaks_a_page(checkpoint):
    counts = run_drills(checkpoint, range(8))
    least = dict.fromkeys([*EVENT_WEIGHTS, "answers", "cached tokens", "accepted proposals", "preemptions"], 20)
    assert not Counter(least) - counts
