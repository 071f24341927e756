"""The console's web server. It moves motors, so it answers only this PC, its own page, and whoever has its link."""

import json
import secrets
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from http import HTTPStatus
from pathlib import Path
from typing import Any
from wsgiref.types import WSGIEnvironment

from labctl.arguments import public
from labctl.bench.clock import PacedClock
from labctl.calibration.series import DWELL_S
from labctl.errors import InputError, LabctlError, choose, quoted
from labctl.files.text import bundled
from labctl.live.server import Answer, Application, Monitor, listen
from labctl.routines.routine import ROUTINES
from labctl.sequencer.sequence import load_sequence
from labctl.views.pages import page
from labctl.web.controls import GATES_S, Controls
from labctl.workflows import calibrating, setup
from labctl.workflows.interrupts import interrupts
from labctl.workflows.routines import RoutineRequest, order_of
from labctl.workflows.scanning import ScanRequest

_HOST = "127.0.0.1"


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
            choices = {"gates": GATES_S, "sequences": bundled("labctl.sequences"), "bench": controls.file.bench}
            return HTTPStatus.OK, "text/html", page("console.html", title="Console", caution="", **choices).encode()
        if route == "state.json":
            state = controls.state(int(query) if query.isdecimal() and len(query) < 20 else None)
            return HTTPStatus.OK, "application/json", json.dumps(state).encode()
        if route.startswith("run/") and (folder := controls.folder):
            if route == "run/":  # The page may come before the folder is whole.
                return HTTPStatus.OK, "text/html", page("monitor.html", title="Starting", caution="").encode()
            if not self._monitor or self._monitor[0] != folder:
                self._monitor = folder, Monitor(folder, _HOST)
            return self._monitor[1].show(route.removeprefix("run"))
        return HTTPStatus.NOT_FOUND, "text/plain", b"There is no such page."

    def _obey(self, command: str, fields: Mapping[str, str]) -> None:
        controls = self.controls
        match choose("command", command, ["stop", "move", "jog", "home", "gate", "start"]):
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
                self._start(fields)

    def _start(self, fields: Mapping[str, str]) -> None:
        controls, task = self.controls, choose("task", fields.get("task", ""), ["scan", *ROUTINES, "calibrate"])
        file, state, dwell_s = controls.file, fields.get("state"), _number(fields, "dwell")
        simulated = controls.simulated and replace(controls.simulated, seed=secrets.randbelow(2**31), emits=None)
        if task == "calibrate":
            request, path = calibrating.request_for(
                file,
                simulated,
                what=fields.get("part"),
                out=None,
                state=state,
                dwell_s=DWELL_S if dwell_s is None else dwell_s,
            )
            controls.start(request, path.parent, f"{path.stem}-", then=lambda: controls.use(path))
            return
        calibration = setup.choose_calibration(file, controls.calibration, setup.origin_of(file, simulated))
        state, notes = (
            state or (controls.simulated.emits if controls.simulated else None),
            [fields["note"]] if "note" in fields else [],
        )
        if task == "scan":
            sequence = load_sequence(fields.get("sequence", "standard"), dwell_s=dwell_s)
            controls.start(ScanRequest(sequence, file, calibration, state, simulated, notes=notes), Path("runs"))
            return
        order = order_of(
            routine=task, dwell_s=dwell_s, **{key: fields.get(key) for key in ("axis", "start", "stop", "points", "at")}
        )
        controls.start(
            RoutineRequest(order, file, calibration=calibration, state=state, simulated=simulated, notes=notes),
            Path("runs"),
        )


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
def serving(
    *,
    bench: str | Path | None = None,
    simulate: bool = False,
    port: int = 0,
    state: str | None = None,
    calibration: str | Path | None = None,
    seed: int | None = None,
    mix: float = 0.0,
    speed: float | None = None,
    trace: str | Path | None = None,
) -> Iterator[tuple[Any, str]]:
    """Hold the bench, and yield a server that is listening and its link."""
    simulated, file = setup.simulation(simulate, seed, speed, mix), setup.choose_bench(bench, simulate)
    if simulated and not trace:
        simulated = replace(simulated, emits=state)
        rig = simulated.rig(file, PacedClock(speed or 1))
    else:
        rig = setup.rig_for(file, simulated, trace)
    application = Console(Controls(file, rig, simulated, calibration))
    with rig.reserve(file.bench):
        server, address = listen(application, _HOST, port)
        with application.controls.working():
            yield server, f"{address}{application.secret}/"


@public
def console(
    *,
    bench: str | Path | None = None,
    simulate: bool = False,
    port: int = 8764,
    state: str | None = None,
    calibration: str | Path | None = None,
    seed: int | None = None,
    mix: float = 0.0,
    speed: float | None = None,
    trace: str | Path | None = None,
    say: Callable[[str], None] = print,
) -> None:
    """Open a bench and serve its console until Ctrl-C. ``say`` is told the link."""
    with (
        interrupts(None),
        serving(
            bench=bench,
            simulate=simulate,
            port=port,
            state=state,
            calibration=calibration,
            seed=seed,
            mix=mix,
            speed=speed,
            trace=trace,
        ) as (server, link),
    ):
        say(f"Until Ctrl-C, the console is at {link}")
        server.run()
