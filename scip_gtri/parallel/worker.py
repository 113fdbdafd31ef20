"""A local worker, which ends with the process that started it: `python -m scip_gtri.parallel.worker ADDRESS`.

Dask's own local workers would import the user's script again, and outlive a solve that is killed.
"""

import asyncio
import sys

from distributed import Worker

from scip_gtri.parallel.cluster import LOOPBACK, quiet
from scip_gtri.support.loading import collect_rarely
from scip_gtri.support.parent import exit_with_parent


async def _serve(address: str) -> None:
    page = f"{LOOPBACK}:0"
    worker = Worker(address, nthreads=1, memory_limit=0, host=LOOPBACK, dashboard=False, dashboard_address=page)
    async with worker:
        await worker.finished()


if __name__ == "__main__":
    exit_with_parent()
    collect_rarely()
    with quiet:
        asyncio.run(_serve(sys.argv[1]))
