from typing import get_args

import msgpack
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from xgpt import InvalidRequest
from xgpt.core.request import Completion
from xgpt.transport.client_messages import Cancel, Output, Refused, ToClient, ToServer
from xgpt.transport.codec import Decoder, encode
from xgpt.transport.stage_messages import Forward, FromWorker, ToWorker

HIDDEN = np.arange(12, dtype=np.float32).reshape(3, 4)
STEP = Forward(step=1, phase="encode", starts=[0], counts=[3], tables=[[7]], tokens=[], outputs=[0], hidden=HIDDEN)


def test_a_tensor_travels_as_its_own_frame_without_a_copy():
    header, frame = encode(STEP)
    arrived = Decoder(ToWorker)([header, memoryview(frame)])
    assert np.shares_memory(arrived.hidden, HIDDEN)
    assert (arrived.hidden == HIDDEN).all()
    assert arrived.model_dump(exclude={"hidden"}) == STEP.model_dump(exclude={"hidden"})


@pytest.mark.parametrize(
    "frames",
    [
        [],
        encode(STEP)[:1],
        [encode(STEP)[0], b"short"],
        encode(Cancel(id=1)),
        [msgpack.packb(["Compact", {"step": "one"}])],
        [b"\x91" * 5000],
    ],
)
def test_a_malformed_or_foreign_message_is_refused(frames):
    with pytest.raises(InvalidRequest, match="malformed"):
        Decoder(ToWorker)(frames)


@given(st.data())
def test_a_damaged_header_gives_a_message_or_a_refusal(data):
    message, union = data.draw(st.sampled_from([(STEP, ToWorker), (Cancel(id=1), ToServer)]))
    header, *rest = encode(message)
    place = data.draw(st.integers(0, len(header) - 1))
    damaged = header[:place] + data.draw(st.binary(max_size=4)) + header[place + 1 :]
    try:
        result = Decoder(union)([damaged, *rest])
    except InvalidRequest as error:
        result = error
    assert isinstance(result, type(message) | InvalidRequest)


KINDS = [(union, kind) for union in (ToServer, ToClient, ToWorker, FromWorker) for kind in get_args(union)]
LEAVES = st.one_of(
    st.none(),
    st.booleans(),
    st.integers(-(2**63), 2**64 - 1),
    st.floats(),
    st.text(max_size=5),
    st.binary(max_size=5),
    st.builds(msgpack.ExtType, st.integers(0, 2), st.binary(max_size=6)),
)
PLAIN = st.recursive(
    LEAVES, lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=3), inner, max_size=2)
)
ARRAYS = st.builds(
    lambda shape, element: msgpack.ExtType(1, msgpack.packb([shape, element])),
    st.lists(st.integers(-2, 4) | st.integers(0, 2**64 - 1), max_size=3) | PLAIN,
    st.integers(-5, 5) | PLAIN,
)


@settings(max_examples=600)
@given(st.data(), st.sampled_from(KINDS), st.lists(st.binary(max_size=16), max_size=2))
def test_any_values_in_a_message_give_one_of_its_kind_or_a_short_refusal(data, kinds, arrays):
    union, kind = kinds
    values = {name: data.draw(st.integers(0, 9) | PLAIN | ARRAYS) for name in kind.model_fields}
    try:
        result = Decoder(union)([msgpack.packb([kind.__name__, values]), *arrays])
    except InvalidRequest as error:
        result = Refused(id=0, error="InvalidRequest", message=str(error))
    assert isinstance(result, kind | Refused)
    assert len(str(getattr(result, "message", ""))) < 500


@settings(max_examples=300)
@given(st.lists(st.binary(max_size=40), max_size=3))
def test_random_bytes_are_refused(frames):
    with pytest.raises(InvalidRequest, match="malformed"):
        Decoder(ToServer)(frames)


def test_a_completions_newer_fields_stay_out_of_the_header_that_a_released_client_reads():
    chunk = Completion(text="", token_ids=[1], finish_reason=None, latency_s=0, queue_s=0, cached_tokens=64)
    frames = encode(Output(id=1, chunk=chunk))
    assert b"cached_tokens" not in frames[0]
    assert Decoder(ToClient)(frames).chunk == chunk
    assert Decoder(ToClient)(frames[:1]).chunk.cached_tokens == 0
