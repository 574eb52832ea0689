"""The page, and the routes that it polls. They are the page's own, and may change with it."""

import asyncio
from collections.abc import Callable
from contextlib import suppress
from ipaddress import ip_address

import msgspec
from aiohttp import web
from aiohttp.typedefs import Handler

from streamci.errors import StreamciError
from streamci.kafka.connection import Connection
from streamci.view import page, queries, updates
from streamci.view.feeds import Feeds

_QUERIES: dict[str, type[queries.Query]] = {
    "keys": queries.Keys,
    "key": queries.Key,
    "experiment": queries.Experiment,
    "compare": queries.Compare,
}
_HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": "frame-ancestors 'none'",  # the page itself has the rest
    "Cross-Origin-Resource-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
}
_LONGEST_URL = 1 << 16  # a long key and name, with every byte percent-encoded


async def serve(connection: Connection, host: str, port: int, tell: Callable[[str], None]) -> None:
    """Until the feed fails. `tell` is given the page's address."""
    feeds = Feeds(connection)
    runner = web.AppRunner(_routes(feeds), access_log=None, max_line_size=_LONGEST_URL)
    await runner.setup()
    try:
        await web.TCPSite(runner, host, port).start()
    except OSError as error:
        raise StreamciError(
            f"Cannot serve the page on {host}:{port} ({error.strerror}). Give another --port."
        ) from None
    address, port = runner.addresses[0][:2]
    if ip_address(address).is_unspecified:
        address = "::1" if ":" in address else "127.0.0.1"
    tell(f"http://[{address}]:{port}/" if ":" in address else f"http://{address}:{port}/")
    await asyncio.to_thread(feeds.run)


def _routes(feeds: Feeds) -> web.Application:
    html = b"".join(page.live())

    async def whole(_: web.Request) -> web.Response:
        return web.Response(body=html, content_type="text/html", charset="utf-8", headers=_HEADERS)

    async def view(request: web.Request) -> web.Response:
        try:
            kind = _QUERIES[request.match_info["view"]]
            query = msgspec.convert(dict(request.query), kind, strict=False)
        except msgspec.ValidationError as error:
            return web.Response(status=400, text=str(error), headers=_HEADERS)
        body = updates.encode(await asyncio.to_thread(feeds.answer, query))
        return web.Response(body=body, content_type="application/json", headers=_HEADERS)

    app = web.Application(middlewares=[_by_address_only])
    app.router.add_get("/", whole)
    app.router.add_get(f"/api/{{view:{'|'.join(_QUERIES)}}}", view)
    return app


@web.middleware
async def _by_address_only(request: web.Request, handler: Handler) -> web.StreamResponse:
    """A web site can point its own name at this machine, and its scripts could then read us."""
    if not _is_address(request.headers.get("Host", "")):
        text = "Open this page by its IP address or as localhost, not by another name.\n"
        return web.Response(status=403, text=text, headers=_HEADERS)
    return await handler(request)


def _is_address(host: str) -> bool:
    name = host[1:].partition("]")[0] if host.startswith("[") else host.partition(":")[0]
    with suppress(ValueError):
        return bool(ip_address(name))
    return name.lower() == "localhost"
