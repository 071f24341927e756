"""The live view's web server: read-only, and in a process of its own, so that it cannot disturb an acquisition."""

import ipaddress
import json
import re
import socket
import threading
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from http import HTTPStatus
from importlib.resources import files
from pathlib import Path
from types import MappingProxyType
from typing import Any, NamedTuple
from wsgiref.types import StartResponse, WSGIEnvironment

import waitress.server

from labctl.errors import LabctlError
from labctl.live.state import Live
from labctl.views.pages import page

_PAGES = re.compile(r"/(summary\.html|((runs|calibrations)/\d+/)?report\.html)")
_STATIC = re.compile(r"/static/((?:console/)?[a-z]+\.(js|css))")
_KINDS = {"js": "text/javascript", "css": "text/css"}
# No script in a page's own text is run, so a stored report can be shown inside the console. Plotly needs such styles.
_POLICY = (
    "default-src 'none'; connect-src 'self'; img-src data: blob:; style-src 'self' 'unsafe-inline'; script-src 'self'; "
    "base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
)
_HEADERS = {
    "Cache-Control": "no-store",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    "Content-Security-Policy": _POLICY,
}


class Answer(NamedTuple):
    status: HTTPStatus
    kind: str  # of content
    body: bytes
    headers: Mapping[str, str] = MappingProxyType({})


def as_text(text: str, status: HTTPStatus = HTTPStatus.OK) -> Answer:
    return Answer(status, "text/plain", text.encode(errors="replace"))


def as_json(value: Any) -> Answer:
    return Answer(HTTPStatus.OK, "application/json", json.dumps(value).encode())


NOT_FOUND = as_text("There is no such page.", HTTPStatus.NOT_FOUND)


def static(route: str) -> Answer:
    """Serve one of labctl's scripts or styles, or the plotting library out of its Python package."""
    if route == "/static/plotly.js":
        library = files("plotly") / "package_data" / "plotly.min.js"
        return Answer(HTTPStatus.OK, _KINDS["js"], library.read_bytes(), {"Cache-Control": "private, max-age=86400"})
    if (found := _STATIC.fullmatch(route)) and (file := files("labctl.views.static") / found[1]).is_file():
        return Answer(HTTPStatus.OK, _KINDS[found[2]], file.read_bytes())
    return NOT_FOUND


class Application(ABC):
    """A WSGI application whose pages load nothing from elsewhere."""

    def __call__(self, environ: WSGIEnvironment, start_response: StartResponse) -> Iterable[bytes]:
        status, kind, body, more = self.answer(environ)
        headers = {"Content-Type": f"{kind}; charset=utf-8", **_HEADERS, **more}
        start_response(f"{status.value} {status.phrase}", list(headers.items()))
        return [b"" if environ["REQUEST_METHOD"] == "HEAD" else body]

    @abstractmethod
    def answer(self, environ: WSGIEnvironment) -> Answer: ...


class Monitor(Application):
    def __init__(self, path: Path, host: str) -> None:
        self._path, self._live, self._lock = path.resolve(), Live(path), threading.Lock()
        self._is_local = host == "localhost" or _is_address(host, loopback=True)
        own = socket.gethostname().lower()
        self._names = {"localhost"} | (set() if self._is_local else {host.lower(), own, f"{own}.local"})

    def answer(self, environ: WSGIEnvironment) -> Answer:
        # Another site's page can point its own name at this PC, and must not then read the data.
        host = re.sub(r":\d+$", "", environ.get("HTTP_HOST", "")).strip("[]").lower()
        if host not in self._names and not _is_address(host, self._is_local):
            return as_text("Open this page by the PC's address or its own name.", HTTPStatus.FORBIDDEN)
        if environ["REQUEST_METHOD"] not in ("GET", "HEAD"):
            return as_text("This page is read-only.", HTTPStatus.METHOD_NOT_ALLOWED)
        return self.show(environ.get("PATH_INFO", "/"))

    def show(self, route: str) -> Answer:
        if route == "/":
            return Answer(HTTPStatus.OK, "text/html", page("monitor.html").encode())
        if route == "/state.json":
            try:
                with self._lock:
                    return as_json(self._live.state())
            except (LabctlError, OSError) as error:
                return as_text(str(error), HTTPStatus.SERVICE_UNAVAILABLE)
        if (
            _PAGES.fullmatch(route)
            and (file := (self._path / route[1:]).resolve()).is_relative_to(self._path)
            and file.is_file()
        ):
            return Answer(HTTPStatus.OK, "text/html", file.read_bytes())
        return static(route)


def _is_address(host: str, loopback: bool) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback or not loopback
    except ValueError:
        return False


def create_server(path: Path, host: str, port: int) -> tuple[Any, str]:
    """Return a server that is listening, and its address. Its ``run`` serves until it is interrupted."""
    return listen(Monitor(path, host), host, port)


def listen(application: Application, host: str, port: int, most_bytes: int = 65536) -> tuple[Any, str]:
    try:
        # waitress would bind with SO_REUSEADDR, with which Windows lets a second server take a port that is in use.
        family, *_, address = socket.getaddrinfo("127.0.0.1" if host == "localhost" else host, port)[0]
        listener = socket.create_server(address, family=family)
    except (OSError, ValueError, OverflowError) as error:
        raise LabctlError(f"Cannot listen on {host}:{port}: {error}. Try another --port.") from None
    server: Any = waitress.server.create_server(
        application, sockets=[listener], ident="labctl", threads=12, max_request_body_size=most_bytes
    )
    shown = socket.gethostname() if host in ("0.0.0.0", "::") else f"[{host}]" if ":" in host else host
    return server, f"http://{shown}:{listener.getsockname()[1]}/"
