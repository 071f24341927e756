"""A console on the simulator, and a browser to look at it with."""

import shutil
import threading
from contextlib import contextmanager, suppress

from waitress import wasyncore

from labctl.flags.bench import ConsoleOptions
from labctl.web.console import serving


@contextmanager
def console(**flags):
    """Yield the link of a console that is served from a thread."""
    with serving(ConsoleOptions(port=0, **flags)) as (server, link):
        ending = threading.Event()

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
