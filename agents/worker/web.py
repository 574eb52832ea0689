"""The worker's four HTTP routes."""

import asyncio
from typing import TYPE_CHECKING
from urllib.parse import unquote_to_bytes

import orjson
from aiohttp import web

from agents.errors import StreamciError
from agents.worker.faults import Interrupted

if TYPE_CHECKING:
    from agents.worker.app import Worker


async def serve(worker: "Worker", host: str, port: int) -> None:
    async def healthz(_: web.Request) -> web.Response:
        return web.Response(text="ok\n")

    async def readyz(_: web.Request) -> web.Response:
        if worker.is_ready:
            return web.Response(text="ready\n")
        return web.Response(status=503, text="waiting for Kafka, partitions or recovery\n")

    async def metrics(_: web.Request) -> web.Response:
        partitions = [partition for _, partition in sorted(worker.partitions.items())]
        lags = {
            each.number: max(0, each.inbox.latest - each.checkpointed)
            for each in partitions
            if each.inbox.latest is not None
        }
        boards = [each.board for each in partitions]
        text = await asyncio.to_thread(worker.metrics.snapshot(boards, lags, worker.is_ready).text)
        return web.Response(body=text, content_type="text/plain; version=0.0.4", charset="utf-8")

    async def model(request: web.Request) -> web.Response:
        path = request.rel_url.raw_path
        key = unquote_to_bytes(path.removeprefix("/models/"))
        if worker.directory is None or not worker.directory.loaded.is_set():
            return _error(503, "the worker is starting")
        for number in worker.directory.partitions(key):
            if number not in worker.partitions:
                if url := worker.other_owner(number):
                    return web.Response(status=307, headers={"Location": url.rstrip("/") + path})
                return _error(503, "its partition is moving, or its owner has no --advertised-url")
            try:
                update = worker.partitions[number].latest_update(key)
            except Interrupted:
                return _error(503, "its partition is being recovered")
            if update:
                return web.Response(body=orjson.dumps(update), content_type="application/json")
        return _error(404, "there is no such key")

    app = web.Application()
    app.router.add_get("/healthz", healthz)
    app.router.add_get("/readyz", readyz)
    app.router.add_get("/metrics", metrics)
    app.router.add_get(r"/models/{key:[\s\S]+}", model)
    runner = web.AppRunner(app, access_log=None)
    await runner.setup()
    try:
        await web.TCPSite(runner, host, port).start()
    except OSError as error:
        raise StreamciError(
            f"Cannot serve HTTP on {host}:{port} ({error.strerror}). Give another --host or --port."
        ) from None


def _error(status: int, text: str) -> web.Response:
    return web.json_response({"error": text}, status=status)
