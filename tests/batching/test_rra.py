from tests.support import make_schedule
from xgpt.batching.batcher import Batcher
from xgpt.core.memory import Pool


def start(prompts, layers=(4,), **values):
    batcher = Batcher(make_schedule(layers, **values), Pool(1000, 32, 1))
    return batcher, [batcher.add(prompt) for prompt in prompts]


def trace(batcher, steps):
    """Such as "E2 D2": each step's phase and requests, on a pipeline with one step in flight."""
    seen = []
    for _ in range(steps):
        [step] = batcher.poll(0)
        batcher.complete(step.id)
        seen.append(f"{step.phase[0].upper()}{len(step.tickets)}")
    return " ".join(seen)


def test_encode_phases_alternate_with_the_set_decode_iterations():
    batcher, tickets = start([10] * 9, encode_batch=2, decode_batch=2, decode_iterations=3)
    assert trace(batcher, 2) == "E2 D2"
    batcher.remove(tickets[0])
    assert trace(batcher, 7) == "D1 D1 E1 D2 D2 D2 D2"


def test_the_encode_batch_grows_while_the_decode_batch_is_low_and_shrinks_when_it_is_full():
    batcher, _ = start([10] * 40, encode_batch=4, decode_batch=22, decode_iterations=1)
    assert trace(batcher, 9) == "E8 D8 E8 D16 E4 D20 E2 D22 D22"


def test_the_encode_batch_follows_tokens_rather_than_requests():
    def second_phase(prompt):
        batcher, _ = start([100] * 4 + [prompt] * 9, encode_batch=2, encode_tokens=200, decode_batch=6)
        return trace(batcher, 5).split()[-1]

    assert [second_phase(prompt) for prompt in (100, 200, 900)] == ["E2", "E1", "E1"]
    batcher, _ = start([10] * 99, encode_batch=2, encode_tokens=100, decode_batch=50)
    assert trace(batcher, 1) == "E18"


def test_a_late_arrival_joins_at_once_if_the_encode_phase_had_room():
    batcher, _ = start([10], encode_batch=2, decode_batch=2, decode_iterations=50)
    assert trace(batcher, 3) == "E1 D1 D1"
    batcher.add(10)
    assert trace(batcher, 2) == "E1 D2"


def test_every_stage_has_a_step_in_both_phases():
    batcher, _ = start([10] * 6, (1, 1, 2), encode_batch=6, decode_batch=6, decode_iterations=9)
    flight, depths, decodes = batcher.poll(0), [], []
    for _ in range(30):
        depths.append(len(flight))
        batcher.complete(flight.pop(0).id)
        flight += batcher.poll(0)
        decodes.append((flight[-1].phase, len(flight[-1].tickets)))
    assert set(depths) == {3}
    assert set(decodes[-10:]) == {("decode", 2)}
