"""Running several coroutines as one."""

import asyncio
from collections.abc import Coroutine
from typing import Any


async def together(*works: Coroutine[Any, Any, None]) -> None:
    """The first error ends them all and is raised as it is, which a TaskGroup would wrap."""
    tasks = list(map(asyncio.create_task, works))
    try:
        await asyncio.gather(*tasks)
    finally:
        for task in tasks:
            task.cancel()
