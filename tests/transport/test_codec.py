import msgpack
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from xgpt import InvalidRequest
from xgpt.transport.client_messages import Cancel, ToServer
from xgpt.transport.codec import Decoder, encode
from xgpt.transport.stage_messages import Forward, ToWorker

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
