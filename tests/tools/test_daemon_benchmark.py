"""The daemon in a simulated server, with the real batcher and back-off."""

import importlib
from functools import partial

import pytest

from tests.planning.problems import Roofline, problem
from tests.support import ROOT, slow


@pytest.mark.parametrize(("before", "after"), [("G", "S"), slow("S", "G")])
def test_after_a_change_the_daemon_nears_the_best_fixed_schedule_and_holds_the_bound(monkeypatch, before, after):
    monkeypatch.syspath_prepend(ROOT / "tools")
    daemon = importlib.import_module("benchmarks.daemon")
    machine = {1: Roofline(2e-4, 2.2e-5, 2e-8, 5e-4, 6)}
    wanted = problem(before, 6.7, machine, headroom=1.1, draft_tokens=0, policy="chunked")
    serve = partial(daemon.serve, wanted, shift=daemon.TrafficChange(before, after, 6, 6, 20), seed=1)
    old = daemon.planned_for(wanted, before, 1.1)

    best = serve(daemon.planned_for(wanted, after, 1.05), backs_off=False, has_daemon=False)
    adapted = serve(old, backs_off=True, has_daemon=True)
    assert adapted.tokens_per_s >= 0.95 * best.tokens_per_s
    assert adapted.late <= 0.01 * adapted.requests
    if after == "S":
        assert serve(old, backs_off=True, has_daemon=False).tokens_per_s < 0.96 * adapted.tokens_per_s
