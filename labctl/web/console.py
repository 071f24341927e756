"""The console's web server. It moves motors, so it answers only this PC, its own page, and whoever has its link."""

import json
import secrets
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from http import HTTPStatus
from pathlib import Path
from typing import Any
from wsgiref.types import WSGIEnvironment

from labctl.bench.clock import PacedClock
from labctl.errors import InputError, LabctlError, choose, quoted
from labctl.experiments import registry
from labctl.experiments.base import Experiment
from labctl.experiments.interrupts import interrupts
from labctl.flags.bench import ConsoleOptions
from labctl.live.server import Answer, Application, Monitor, listen
from labctl.options import Option, takes
from labctl.views.pages import page
from labctl.web.controls import GATES_S, Controls
from labctl.workflows.opening import runner_for

_HOST = "127.0.0.1"
_FIELD_NAMES = {"what": "part"}  # where a field is not named as its option is


class Console(Application):
    def __init__(self, controls: Controls) -> None:
        self.controls, self.secret = controls, secrets.token_urlsafe(24)
        self._monitor: tuple[Path, Monitor] | None = None

    def answer(self, environ: WSGIEnvironment) -> Answer:
        # The secret is in the path and not a cookie, which every other server on this PC would be sent.
        host, (secret, _, route) = environ.get("HTTP_HOST", "").lower(), environ["PATH_INFO"][1:].partition("/")
        is_local = host in (f"{name}:{environ['SERVER_PORT']}" for name in (_HOST, "localhost"))
        is_own = environ.get("HTTP_ORIGIN", f"http://{host}") == f"http://{host}"
        if not (is_local and is_own and secrets.compare_digest(secret.encode(), self.secret.encode())):
            return HTTPStatus.FORBIDDEN, "text/plain", b"Open the link that labctl console printed."
        try:
            if environ["REQUEST_METHOD"] == "POST":
                self._obey(route, _fields(environ))
                return HTTPStatus.OK, "text/plain", b""
            return self._show(route, environ.get("QUERY_STRING", ""))
        except LabctlError as refusal:
            return HTTPStatus.BAD_REQUEST, "text/plain", str(refusal).encode(errors="replace")

    def _show(self, route: str, query: str) -> Answer:
        controls = self.controls
        if not route:
            choices = {
                "gates": GATES_S,
                "forms": {task: _fields_of(task) for task in _tasks()},
                "bench": controls.bench,
            }
            return HTTPStatus.OK, "text/html", page("console.html", title="Console", caution="", **choices).encode()
        if route == "state.json":
            state = controls.state(int(query) if query.isdecimal() and len(query) < 20 else None)
            return HTTPStatus.OK, "application/json", json.dumps(state).encode()
        if route.startswith("run/") and (folder := controls.folder):
            if route == "run/":  # The page may come before the folder is whole.
                return HTTPStatus.OK, "text/html", page("monitor.html", title="Starting", caution="").encode()
            if not self._monitor or self._monitor[0] != folder.path:
                self._monitor = folder.path, Monitor(folder.path, _HOST)
            return self._monitor[1].show(route.removeprefix("run"))
        return HTTPStatus.NOT_FOUND, "text/plain", b"There is no such page."

    def _obey(self, command: str, fields: Mapping[str, str]) -> None:
        controls = self.controls
        match choose("command", command, ["stop", "move", "jog", "home", "gate", "start", "resume"]):
            case "stop":
                controls.stop()
            case "move":
                controls.move(fields.get("what", ""), fields.get("position"), fields.get("state"))
            case "jog":
                controls.jog(fields.get("what", ""), _number(fields, "by") or 0)
            case "home":
                controls.home()
            case "gate":
                controls.gate_s = float(choose("gate", fields.get("seconds", ""), map(str, GATES_S)))
            case "start":
                controls.start(_experiment(fields))
            case "resume":
                controls.resume()


def _tasks() -> list[str]:
    return ["scan" if command == "run" else command for command in registry.commands()]


def _fields_of(task: str) -> dict[str, Option]:
    """Return the fields of an experiment's form."""
    options = registry.experiment_class(task).public_options()
    return {_FIELD_NAMES.get(option.name, option.name): option for option in options if option.is_field}


def _experiment(filled: Mapping[str, str]) -> Experiment[Any]:
    task, values = choose("task", filled.get("task", ""), _tasks()), {}
    if task == "scan":
        filled = {"sequence": "standard", **filled}
    for name, option in _fields_of(task).items():
        if name in filled:
            values[option.name] = option.parse(filled[name])
        elif option.is_required:
            raise InputError(f"Fill in {option.label}.")
    return registry.experiment_class(task)(**values)


def _fields(environ: WSGIEnvironment) -> dict[str, str]:
    """Return the fields that were filled in. Another site's form cannot send JSON."""
    try:
        if not environ.get("CONTENT_TYPE", "").startswith("application/json"):
            raise ValueError
        given = json.loads(environ["wsgi.input"].read())
        return {name: text for name, value in given.items() if value is not None and (text := str(value).strip())}
    except (ValueError, AttributeError, RecursionError):
        raise InputError("A command must be a JSON object.") from None


def _number(fields: Mapping[str, str], name: str) -> float | None:
    try:
        return float(fields[name]) if name in fields else None
    except ValueError:
        raise InputError(f"{quoted(fields[name])} is not a number.") from None


@contextmanager
def serving(options: ConsoleOptions) -> Iterator[tuple[Any, str]]:
    """Hold the bench, and yield a server that is listening and its link."""
    with runner_for(options, PacedClock(options.speed or 1)) as runner:  # Its two threads share the clock.
        application = Console(Controls(runner))
        server, address = listen(application, _HOST, options.port)
        with application.controls.working():
            yield server, f"{address}{application.secret}/"


@takes(ConsoleOptions)
def console(options: ConsoleOptions) -> None:
    """Open a bench and serve its console until Ctrl-C. ``say`` is told the link."""
    with interrupts(None), serving(options) as (server, link):
        options.say(f"Until Ctrl-C, the console is at {link}")
        server.run()
