"""A real server with real workers, whose head runs in a thread of the test's process.

It shares that process's imports and fork server, so it starts in a tenth of the time that `xgpt.start` takes.
"""

import asyncio
import tempfile
import threading
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import uvloop

import xgpt
from xgpt.core.settings import Settings
from xgpt.serving.daemons.server import Server
from xgpt.serving.deployment.local import Deployment
from xgpt.serving.engine.engine import start_engine
from xgpt.serving.host.tasks import first_of
from xgpt.transport.endpoints import Local
from xgpt.transport.listener import listen


@contextmanager
def threaded_server(model, **settings):
    """Yields a client. The settings must name a schedule."""
    deployment = Deployment(Settings.parse({"model": model} | settings), weights=True)
    is_over = threading.Event()
    ready = Future()

    async def serve(endpoint):
        try:
            with listen(endpoint) as listener:
                async with start_engine(deployment, deployment.schedule, deployment.workload) as engine:
                    ready.set_result(None)
                    duties = (engine.run(), engine.admission.run(), Server(engine, listener).run())
                    await first_of(*duties, asyncio.to_thread(is_over.wait))
        except Exception as error:
            if not ready.done():
                ready.set_exception(error)
            raise

    with tempfile.TemporaryDirectory(dir="/tmp") as folder, ThreadPoolExecutor(1) as thread:
        endpoint = Local(Path(folder) / "server")
        served = thread.submit(uvloop.run, serve(endpoint))
        try:
            ready.result()
            with xgpt.Client(str(endpoint)) as client:
                yield client
        finally:
            is_over.set()
        served.result()
