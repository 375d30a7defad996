"""A Dask scheduler or worker that can reach nothing but 127.0.0.1. It prints its address when it is ready.

python loopback_cluster.py scheduler
python loopback_cluster.py victim|survivor SCHEDULER

The victim is killed in its second replication. The survivor holds its first one back until then.
"""

import asyncio
import itertools
import os
import signal
import sys
import time
from pathlib import Path

HOST = "127.0.0.1"
LIFETIME = 300  # seconds, in case the test dies without ending this process


def only_loopback(event, arguments):
    """An audit hook. Raising here stops the call before it reaches the operating system."""
    if event in ("socket.bind", "socket.connect", "socket.sendto"):
        address = arguments[1]
        if isinstance(address, tuple) and address[0] != HOST:
            raise RuntimeError(f"{event} to {address}, which is not loopback")


def rig(role):
    from worldviews.runner import Simulation

    measure, calls, killed = Simulation.measure, itertools.count(1), Path("killed")

    def die(records):
        killed.touch()
        os.kill(os.getpid(), signal.SIGKILL)

    def rigged(simulation, replication):
        while role == "survivor" and not killed.exists():
            time.sleep(0.01)
        return measure(simulation, [die] if role == "victim" and next(calls) == 2 else [], replication)

    Simulation.measure = rigged


async def serve(role, scheduler=None):
    import distributed

    distributed.utils._get_ip = lambda *_, **__: HOST  # it would look for a route to a public address
    local = {"host": HOST, "port": 0, "dashboard": False, "dashboard_address": f"{HOST}:0"}
    if role == "scheduler":
        node = distributed.Scheduler(**local)
    else:
        rig(role)
        node = distributed.Worker(scheduler, nthreads=1, local_directory=".", **local)
    async with node:
        print(node.address, flush=True)
        await asyncio.wait_for(node.finished(), LIFETIME)


if __name__ == "__main__":
    sys.addaudithook(only_loopback)
    asyncio.run(serve(*sys.argv[1:]))
