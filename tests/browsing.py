"""A console on the simulator, and a browser to look at it with."""

import json
import shutil
import threading
import time
from contextlib import contextmanager, suppress
from unittest import mock
from urllib.error import HTTPError
from urllib.parse import urlencode
from urllib.request import ProxyHandler, Request, build_opener

from waitress import wasyncore

from labctl.flags.bench import ConsoleOptions
from labctl.web.console import serving
from labctl.web.lab import Lab


def ask(url, fields=None, **headers):
    """Return the status and the text of the answer to a GET or, with fields, to a POST."""
    data = None if fields is None else json.dumps(fields).encode()
    request = Request(url, data, {"Content-Type": "application/json"} | headers)
    try:
        with build_opener(ProxyHandler({})).open(request) as answer:
            return answer.status, answer.read().decode(errors="surrogateescape")
    except HTTPError as refusal:
        return refusal.code, refusal.read().decode()


class Link(str):
    """A console's link, with shorthand for what a program asks of it. Its ``lab`` lets a test see the twins."""

    def get(self, route, **query):
        status, text = ask(f"{self}{route}?{urlencode(query)}")
        assert status == 200, text
        return json.loads(text) if route.endswith(".json") else text.encode(errors="surrogateescape")

    def post(self, command, **fields):
        status, text = ask(self + command, fields)
        assert status == 200, text
        return text and json.loads(text)

    def refusal(self, command, **fields):
        is_question = command.endswith(".json") or command == "export"
        status, text = ask(f"{self}{command}?{urlencode(fields)}") if is_question else ask(self + command, fields)
        assert status == 400, text
        return text

    def until(self, holds):
        """Return the first state of which something holds."""
        deadline = time.monotonic() + 120
        while not holds(state := self.get("state.json")):
            assert time.monotonic() < deadline, state
            time.sleep(0.02)
        return state

    def done(self, command, **fields):
        self.post(command, **fields)
        return self.until(lambda state: not state["doing"])

    def axis(self, name):
        return next(each for each in self.get("state.json")["axes"] if each["name"] == name)

    @property
    def motors(self):
        return self.lab.controls.runner.rig.world.motors


@contextmanager
def console(**flags):
    """Yield the link of a console that is served from a thread."""
    labs, seeded = [], {"seed": 1} if flags.get("simulate") else {}
    noting = mock.patch("labctl.web.console.Lab", lambda options: labs.append(Lab(options)) or labs[0])
    with noting, serving(ConsoleOptions(**{"port": 0} | seeded | flags)) as (server, address):
        link, ending = Link(address), threading.Event()
        link.lab = labs[0]

        def serve():
            while not ending.is_set():
                wasyncore.loop(0.05, map=server._map, count=1)

        (thread := threading.Thread(target=serve, daemon=True)).start()
        try:
            yield link
        finally:
            ending.set()
            thread.join()
            server.task_dispatcher.shutdown()
            wasyncore.close_all(server._map)


@contextmanager
def browser():
    """Yield headless Chromium, or None if there is none."""
    from playwright.sync_api import Error, sync_playwright

    with sync_playwright() as tools:
        launched = None
        with suppress(Error):
            launched = tools.chromium.launch(executable_path=shutil.which("chromium"))
        yield launched
