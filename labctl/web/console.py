"""The console's web server. It moves motors, so it answers only this PC, its own page, and whoever has its link."""

import secrets
import webbrowser
from collections.abc import Iterator
from contextlib import closing, contextmanager, nullcontext
from http import HTTPStatus
from pathlib import Path
from typing import Any
from urllib.parse import quote
from wsgiref.types import WSGIEnvironment

from labctl.errors import LabctlError, choose
from labctl.experiments.interrupts import interrupts
from labctl.files import yamlfile
from labctl.flags.bench import ConsoleOptions
from labctl.live.server import NOT_FOUND, Answer, Application, Monitor, as_json, as_text, listen, static
from labctl.options import takes
from labctl.records import dataset
from labctl.views.pages import page
from labctl.web.lab import Lab
from labctl.web.request import NeedsAnswer, Request
from labctl.web.routes import COMMANDS, MAY_MOVE, QUESTIONS
from labctl.web.stored import Stored
from labctl.web.worker import explained

_HOST = "127.0.0.1"
_USUAL_BYTES = 65536
# The readers have the limits. These only leave room for base64, and for a bench file's old and new text in JSON.
_MOST_BYTES = {"import": 2 * dataset.MAX_BYTES, **dict.fromkeys(("check-bench", "save-bench"), 4 * yamlfile.MAX_BYTES)}


class Console(Application):
    def __init__(self, lab: Lab) -> None:
        self.lab, self.secret = lab, secrets.token_urlsafe(24)
        self._monitor: tuple[Path, Monitor] | None = None

    def answer(self, environ: WSGIEnvironment) -> Answer:
        # The secret is in the path and not a cookie, which every other server on this PC would be sent.
        host, (secret, slash, route) = environ.get("HTTP_HOST", "").lower(), environ["PATH_INFO"][1:].partition("/")
        is_local = host in (f"{name}:{environ['SERVER_PORT']}" for name in (_HOST, "localhost"))
        is_own = environ.get("HTTP_ORIGIN", f"http://{host}") == f"http://{host}"
        if not (is_local and is_own and secrets.compare_digest(secret.encode(), self.secret.encode())):
            return as_text("Open the link that labctl console printed.", HTTPStatus.FORBIDDEN)
        if not slash:
            return Answer(HTTPStatus.TEMPORARY_REDIRECT, "text/plain", b"", {"Location": f"/{self.secret}/"})
        try:
            return self._obey(route, environ) if environ["REQUEST_METHOD"] == "POST" else self._show(route, environ)
        except LabctlError as refusal:
            return as_text(str(refusal), HTTPStatus.BAD_REQUEST)
        except Exception as failure:  # The page shows it, where the terminal may be out of sight.
            return as_text(explained(failure), HTTPStatus.INTERNAL_SERVER_ERROR)

    def _show(self, route: str, environ: WSGIEnvironment) -> Answer:
        asked, query = Request.asked(environ), environ.get("QUERY_STRING", "")
        if not route:
            return Answer(HTTPStatus.OK, "text/html", page("console/page.html").encode())
        if route == "state.json":
            return as_json(self.lab.state(int(query) if query.isdecimal() and len(query) < 20 else None))
        if route in QUESTIONS:
            return as_json(QUESTIONS[route](self.lab, asked))
        if route == "export":
            name, content = Stored(asked.text("folder")).exported(asked.text("kind"))
            headers = {"Content-Disposition": f"attachment; filename*=UTF-8''{quote(name)}"}
            return Answer(HTTPStatus.OK, "application/octet-stream", content, headers)
        return self._latest_run(route.removeprefix("run")) if route.startswith("run/") else static(f"/{route}")

    def _latest_run(self, route: str) -> Answer:
        """Serve the monitor of the latest run, for programs. The page gives each run an address of its own."""
        if not (self.lab.setup and (job := self.lab.controls.jobs.latest) and job.folder):
            return NOT_FOUND
        if not self._monitor or self._monitor[0] != job.folder.path:
            self._monitor = job.folder.path, Monitor(job.folder.path, _HOST)
        return self._monitor[1].show(route)

    def _obey(self, route: str, environ: WSGIEnvironment) -> Answer:
        command = choose("command", route, COMMANDS)
        if int(environ.get("CONTENT_LENGTH") or 0) > (most := _MOST_BYTES.get(command, _USUAL_BYTES)):
            return as_text(f"This command may not be larger than {most} bytes.", HTTPStatus.REQUEST_ENTITY_TOO_LARGE)
        asked = Request.posted(environ)
        try:
            with self.lab.heeding_stop(asked.seen) if command in MAY_MOVE else nullcontext():
                reply = COMMANDS[command](self.lab, asked)
        except NeedsAnswer as question:
            reply = question.reply
        return as_text("") if reply is None else as_json(reply)


@contextmanager
def serving(options: ConsoleOptions) -> Iterator[tuple[Any, str]]:
    """Hold the bench, and yield a server that is listening and its link."""
    with closing(Lab(options)) as lab:
        application = Console(lab)
        server, address = listen(application, _HOST, options.port, max(_MOST_BYTES.values()))
        yield server, f"{address}{application.secret}/"


@takes(ConsoleOptions)
def console(options: ConsoleOptions) -> None:
    """Open a bench and serve its console until Ctrl-C. ``say`` is told the link."""
    with interrupts(None), serving(options) as (server, link):
        options.say(f"Until Ctrl-C, the console is at {link}")
        if options.browser:
            webbrowser.open(link)
        server.run()
