import asyncio

import zmq
import zmq.asyncio
from zmq.utils.monitor import parse_monitor_message

from xgpt.transport.keys import new_pair
from xgpt.transport.wires import WorkerKeys, bound, connected, new_inbox, receive


async def test_an_inbox_rejects_unknown_keys_and_messages_meant_for_an_earlier_inbox():
    (public, secret), (address, inbox) = new_pair(), new_inbox("127.0.0.1")
    keys = WorkerKeys(own=secret, inbox=inbox, allowed=[public])
    with zmq.asyncio.Context() as context, bound(context, address, keys) as (socket, address):
        earlier, stranger = f"{address.partition('#')[0]}#{new_pair()[0]}", keys.model_copy(update={"own": inbox})
        with socket.get_monitor_socket(zmq.EVENT_DISCONNECTED) as monitor:
            for to, by in ((earlier, keys), (address, stranger)):
                with connected(context, to, by) as sender:
                    sender.send(b"refused")
                    event = parse_monitor_message(await monitor.recv_multipart())
                    assert event["event"] == zmq.EVENT_DISCONNECTED
            socket.disable_monitor()
        with connected(context, address, keys) as sender:
            waiting = asyncio.create_task(receive(socket))
            await asyncio.sleep(0.2)  # connected, with nothing to read
            await sender.send(b"taken")
            assert [frame.bytes for frame in await waiting] == [b"taken"]
