"""The server: who may talk to it, and how a request becomes a call of the `Workspace`."""

import hmac
import json
import math
import secrets
import socket
import warnings
from collections.abc import Callable
from importlib import resources
from pathlib import Path
from typing import Any

import numpy as np
import uvicorn
from pydantic import ValidationError
from starlette.applications import Starlette
from starlette.concurrency import run_in_threadpool
from starlette.datastructures import Headers, MutableHeaders, QueryParams
from starlette.requests import Request
from starlette.responses import FileResponse, HTMLResponse, PlainTextResponse, Response
from starlette.routing import Route
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from ionchan.api.trace_view import viewer_script
from ionchan.app.store import StaleError
from ionchan.app.tasks import message_of
from ionchan.app.workspace import CALLS, Workspace
from ionchan.base.errors import InputError, IonchanError, IonchanWarning

LOOPBACK = "127.0.0.1"

_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src 'self' data:; base-uri 'none'; "
    "form-action 'none'; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Cache-Control": "no-store",
}
# A file from the user's folder can be shown, but can neither run a script nor fetch anything.
_INERT = "sandbox; default-src 'none'; style-src 'unsafe-inline'; img-src data:"
# Windows takes its types from the registry, where that of scripts is often wrong.
_TYPES = {
    ".js": "text/javascript",
    ".css": "text/css",
    ".html": "text/html",
    ".svg": "image/svg+xml",
    ".png": "image/png",
}
_REFUSAL = "This is not the address of the running app. Open the one that `ionchan app` printed."


class Guard:
    """Lets through only requests that have the token, and our own Host and Origin.

    The page's address has the token as its query, and every other path starts with it. A cookie
    would be sent to every other port of this computer too.
    """

    def __init__(self, app: ASGIApp, port: int, token: str) -> None:
        self._app, self._token = app, token.encode()
        self._hosts = {f"{name}:{port}" for name in (LOOPBACK, "localhost")}

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                for name, value in _HEADERS.items():
                    MutableHeaders(scope=message).setdefault(name, value)
            await send(message)

        app = self._app if self._allows(scope) else PlainTextResponse(_REFUSAL, 403)
        await app(scope, receive, send_with_headers)

    def _allows(self, scope: Scope) -> bool:
        headers, first = Headers(scope=scope), scope["path"].lstrip("/").partition("/")[0]
        host, token = headers.get("host"), first or QueryParams(scope["query_string"]).get("token")
        return (
            host in self._hosts
            and headers.get("origin") in (None, f"http://{host}")
            and hmac.compare_digest((token or "").encode(errors="replace"), self._token)
        )


def application(workspace: Workspace, token: str) -> Starlette:
    """The page, its scripts, the calls of the workspace, and the files of its analyses."""
    static = {
        entry.name: entry.read_text("utf-8")
        for entry in (resources.files("ionchan.app") / "static").iterdir()
    } | {"viewer.js": viewer_script()}

    async def page(request: Request) -> Response:
        return HTMLResponse(static["page.html"].replace("TOKEN", token))

    async def script(request: Request) -> Response:
        if (name := request.path_params["name"]) not in static:
            return PlainTextResponse("There is no such file.", 404)
        return Response(static[name], media_type=_TYPES[Path(name).suffix])

    async def call(request: Request) -> Response:
        name, body = request.path_params["name"], await request.body()
        return await run_in_threadpool(_answer, workspace, name, body)

    def file(request: Request) -> Response:
        try:
            path = workspace.output(request.path_params["path"])
        except InputError as error:
            return PlainTextResponse(str(error), 404)
        kind = _TYPES.get(path.suffix, "application/octet-stream")
        return FileResponse(path, media_type=kind, headers={"Content-Security-Policy": _INERT})

    return Starlette(
        routes=[
            Route("/", page),
            Route(f"/{token}/static/{{name}}", script),
            Route(f"/{token}/call/{{name}}", call, methods=["POST"]),
            Route(f"/{token}/file/{{path:path}}", file),
        ]
    )


def _answer(workspace: Workspace, name: str, body: bytes) -> Response:
    try:
        arguments = json.loads(body)
    except (ValueError, RecursionError):
        arguments = None
    try:
        if name not in CALLS or not isinstance(arguments, dict):
            raise InputError("The app has no such request.")
        status, answer = 200, CALLS[name](workspace, **arguments)
    except ValidationError as error:
        fault = error.errors()[0]
        status, answer = 400, {"error": f"{' '.join(map(str, fault['loc']))}: {fault['msg']}."}
    except Exception as error:
        known = 409 if isinstance(error, StaleError) else 400
        status = known if isinstance(error, IonchanError) else 500
        answer = {"error": message_of(error)}
    return Response(json.dumps(_plain(answer), default=str), status, media_type="application/json")


def _plain(value: Any) -> Any:
    """With lists for arrays, and None for the numbers that JSON lacks."""
    if isinstance(value, np.ndarray) and value.dtype.kind == "f":
        return np.where(np.isfinite(value), value.astype(object), None).tolist()  # type: ignore[call-overload]
    if isinstance(value, np.ndarray | np.generic):
        return _plain(value.item()) if value.ndim == 0 else value.tolist()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_plain, value))
    return None if isinstance(value, float) and not math.isfinite(value) else value


class Server:
    """The app for a folder or a spec, on a ``port`` of the loopback address. 0 takes a free one."""

    def __init__(self, path: Path, port: int = 0) -> None:
        self.workspace = Workspace(path)
        try:
            self.socket = socket.create_server((LOOPBACK, port))
        except OSError as error:
            raise InputError(
                f"port {port} cannot be used ({error.strerror}). Choose another, or leave it out."
            ) from error
        # Without this, each small answer waits 40 ms for the last one's acknowledgement.
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        port, token = self.socket.getsockname()[1], secrets.token_urlsafe(24)
        self.address = f"http://{LOOPBACK}:{port}/?token={token}"
        config = uvicorn.Config(
            Guard(application(self.workspace, token), port, token),
            log_config=None,
            access_log=False,
            lifespan="off",
            ws="none",
            proxy_headers=False,
            timeout_graceful_shutdown=2,
        )
        self._server = uvicorn.Server(config)

    def run(self, ready: Callable[[str], object] = lambda address: None) -> None:
        """Serve until Ctrl-C or `stop`. A fit that is under way keeps its best point."""
        warnings.simplefilter("ignore", IonchanWarning)  # The page shows them.
        ready(self.address)
        try:
            self._server.run([self.socket])
        finally:
            self.workspace.tasks.close()

    def stop(self) -> None:
        self._server.should_exit = True
