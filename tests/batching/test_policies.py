"""What sets each policy apart."""

from tests.support import make_schedule
from xgpt.batching.batcher import Batcher
from xgpt.core.memory import Pool


def start(prompts, layers=(4,), **values):
    batcher = Batcher(make_schedule(layers, **values), Pool(1000, 32, 128 if "encoder" in values else 0))
    return batcher, [batcher.add(prompt) for prompt in prompts]


def trace(batcher, steps):
    """Such as "E2 E1D2 D1+2": each step's prompts, decode rows and padding, on a pipeline with one step in flight."""
    seen = []
    for _ in range(steps):
        [step] = batcher.poll(0)
        batcher.complete(step.id)
        counts = {"E": step.prompts, "D": len(step.sequences) - step.prompts, "+": step.padding}
        seen.append("".join(f"{letter}{count}" for letter, count in counts.items() if count))
    return " ".join(seen)


def test_encode_phases_alternate_with_the_set_decode_iterations():
    batcher, sequences = start([10] * 9, encode_batch=2, decode_batch=2, decode_iterations=3)
    assert trace(batcher, 2) == "E2 D2"
    batcher.remove(sequences[0])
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
        decodes.append((flight[-1].phase, len(flight[-1].sequences)))
    assert set(depths) == {3}
    assert set(decodes[-10:]) == {("decode", 2)}


def test_a_static_batch_keeps_its_size_and_lets_nobody_in_until_its_last_request_ends():
    batcher, sequences = start([10] * 5, policy="static", decode_batch=3)
    assert trace(batcher, 2) == "E3 D3"
    for sequence, expected in zip(sequences, ["D2+1 D2+1", "D1+2 D1+2", "E2 D2"], strict=False):
        batcher.remove(sequence)
        assert trace(batcher, 2) == expected


def test_a_static_batch_takes_what_arrives_while_it_is_encoded():
    batcher, _ = start([10], policy="static", decode_batch=3)
    assert trace(batcher, 1) == "E1"
    batcher.add(10)
    assert trace(batcher, 2) == "E1 D2"
    batcher.add(10)
    assert trace(batcher, 2) == "D2 D2"


def issued(batcher, landings):
    """The steps of a pipeline in which several are in flight."""
    steps = batcher.poll(0)
    for index in range(landings):
        batcher.complete(steps[index].id)
        steps += batcher.poll(0)
    return " ".join(f"{step.phase[0].upper()}{len(step.sequences)}" for step in steps)


def test_static_hybrid_encodes_in_more_micro_batches_than_it_decodes_in():
    plain, hybrid = (start([10] * 8, (2, 2), policy=p, encode_batch=2)[0] for p in ("static", "static-hybrid"))
    assert issued(plain, 4) == "E4 E4 D4 D4 D4 D4"
    assert issued(hybrid, 6) == "E2 E2 E2 E2 D4 D4 D4 D4"


def test_under_iteration_whole_prompts_join_the_decode_steps():
    batcher, sequences = start([500] * 4, policy="iteration", encode_batch=1, decode_batch=3)
    assert trace(batcher, 4) == "E1 E1D1 E1D2 D3"
    batcher.remove(sequences[0])
    assert trace(batcher, 2) == "E1D2 D3"


def test_under_prefill_first_no_decode_step_runs_while_a_prompt_has_room():
    batcher, sequences = start([1000] * 6, policy="prefill-first", decode_batch=5)
    assert trace(batcher, 4) == "E2 E2 E1 D5"
    batcher.remove(sequences[0])
    assert trace(batcher, 2) == "E1 D5"


def test_chunked_fills_each_step_to_its_budget_with_decode_rows_first():
    batcher, _ = start([4, 20, 6], policy="chunked", step_tokens=10)
    counts = []
    for _ in range(5):
        [step] = batcher.poll(0)
        batcher.complete(step.id)
        counts.append((step.counts[: step.prompts], len(step.counts) - step.prompts))
    assert counts == [([4, 6], 0), ([9], 1), ([5, 4], 1), ([2], 2), ([], 3)]


def test_the_two_sides_of_waa_run_freely_and_a_full_decoder_holds_the_encoder_back():
    batcher, sequences = start([10] * 9, encoder=(4,), encode_batch=1, decode_batch=4)  # doubled while it is behind
    [first] = batcher.poll(0)
    assert [len(gained) for gained in (batcher.complete(first.id), first.sequences)] == [2, 2]
    [second] = batcher.poll(0)  # the encoder does not wait for the hand-over, but the decoder does
    assert (second.phase, len(second.sequences)) == ("encode", 2)
    batcher.complete(first.handover)
    assert trace(batcher, 3) == "D2 D2 D2"  # while the second batch is encoded
    batcher.complete(second.handover)
    batcher.complete(second.id)
    assert trace(batcher, 2) == "D4 D4"
    batcher.remove(sequences[0])
    assert [(step.phase, len(step.sequences)) for step in batcher.poll(0)] == [("decode", 3), ("encode", 1)]


def test_waa_adjusts_its_encode_batch_to_the_prompts_and_to_the_decoder():
    def sizes(prompt, decode_batch):
        batcher, _ = start(
            [prompt] * 99, encoder=(1, 1, 2), encode_batch=2, encode_tokens=200, decode_batch=decode_batch
        )
        return [len(step.sequences) for step in batcher.poll(0)]

    assert sizes(100, 10) == [4, 4, 2]
    assert sizes(100, 5) == [4, 1]
    assert sizes(400, 10) == [1, 1, 1, 1]


def test_waa_decodes_in_even_micro_batches():
    batcher, _ = start([10] * 6, (1, 1, 2), encoder=(4,), encode_batch=6, decode_batch=6)
    [step] = batcher.poll(0)
    batcher.complete(step.id)
    batcher.complete(step.handover)
    assert issued(batcher, 3) == " ".join(["D2"] * 6)


def test_replicas_share_even_a_few_requests():
    batcher, _ = start([10] * 5, replicas=3)
    assert [(step.replica, len(step.sequences)) for step in batcher.poll(0)] == [(0, 2), (1, 2), (2, 1)]
