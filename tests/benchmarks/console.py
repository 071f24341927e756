"""How quickly the console shows a count and obeys Stop, and whether its memory grows."""

import resource
import threading
import time
from contextlib import suppress
from urllib.request import ProxyHandler, build_opener

import numpy as np
from browsing import browser, console
from helpers import bench_like, emulated
from measuring import Figure

import labctl
from labctl.simulators.twins import TwinAxis
from labctl.web.controls import Controls

_EIGHT_HOURS = 144_000  # gates of 0.2 s
_COUNTERS = {
    **{name: {"driver": name, "port": "-"} for name in ("abacus", "tdc1", "de2")},
    "keysight": {"driver": "keysight", "resource": "-"},
    "scpi": {"driver": "scpi", "resource": "-", "identity": "CC9", "read": "MEAS? {seconds}"},
}
_SPY = """() => {
  window.lags = [];
  const plain = showRates, opened = Date.now();
  showRates = rates => {
    plain(rates);
    const ended = 1000 * rates.ended_at;
    // A new page first shows the gate that ended before it was opened, whose age is no lag.
    if (ended > opened) requestAnimationFrame(() => lags.push(Date.now() - ended));
  };
}"""


def latency():
    stops, stop = [], TwinAxis.stop
    TwinAxis.stop = lambda axis: (stops.append(time.time()), stop(axis))
    with browser() as chromium, console(simulate=True) as link:
        page, lags_ms = chromium.new_page(), []
        page.goto(link)
        page.evaluate(_SPY)
        for _ in range(15):
            page.evaluate("ask('move', {what: 'hwp_a', position: 300})")
            page.wait_for_timeout(900)
            stops.clear()
            clicked_ms = page.evaluate("() => { const now = Date.now(); $('stop').click(); return now; }")
            page.wait_for_timeout(500)
            lags_ms.append(1000 * stops[0] - clicked_ms)
        shown_ms = page.evaluate("lags")
    TwinAxis.stop = stop
    yield Figure(
        "From a gate's end to the screen, worst ms", max(shown_ms), most=150, note=f"median {np.median(shown_ms):.0f}"
    )
    yield Figure("From Stop to the driver, worst ms", max(lags_ms), most=200, note=f"median {np.median(lags_ms):.0f}")


def memory():
    """The server counts eight hours' gates as fast as it can, and the page is then shown as many."""
    gates, show, opener = [0], Controls._show, build_opener(ProxyHandler({}))
    Controls._show = lambda controls, reading: (gates.__setitem__(0, gates[0] + 1), show(controls, reading))
    with browser() as chromium:
        with console(bench="thorlabs", simulate=True, speed=1e6) as link:
            page, sizes = chromium.new_page(), []
            for goal in (_EIGHT_HOURS // 10, _EIGHT_HOURS):
                while gates[0] < goal:
                    opener.open(f"{link}state.json").close()
                    time.sleep(0.02)
                sizes.append(1000 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
            page.goto(link)
            page.evaluate("async () => { window.last = await (await fetch('state.json')).json(); }")
        yield Figure("Growth of the server over eight hours' gates, MB", (sizes[1] - sizes[0]) / 1e6, most=5)
        tools, sizes = page.context.new_cdp_session(page), []
        for batches in (14, 130):
            for _ in range(batches):
                page.evaluate("() => { for (let n = 0; n < 1000; n++) { last.rates.ended_at += 0.2; show(last); } }")
            tools.send("HeapProfiler.collectGarbage")
            sizes.append(tools.send("Runtime.getHeapUsage")["usedSize"])
        yield Figure("Growth of the page, MB", (sizes[1] - sizes[0]) / 1e6, most=1)
    Controls._show = show


def stop():
    """From Stop to the end of a count of 30 s, at ten moments in it, through each driver to its emulator."""
    for name, keys in _COUNTERS.items():
        bench, lags_ms = bench_like("teaching", "b.yaml", devices={"counter": keys}), []
        with emulated(bench, "emulated.yaml"), labctl.open_bench("emulated.yaml") as opened:
            for after_s in np.linspace(0.3, 4.8, 10):
                opened.count(0.1)  # This waits out any gate that the last Stop left running.
                threading.Timer(after_s, opened.stop).start()
                began = time.perf_counter()
                with suppress(labctl.Interrupted):
                    opened.count(30)
                lags_ms.append(1000 * (time.perf_counter() - began - after_s))
        yield Figure(f"From Stop to the end of a dwell on {name}, worst ms", max(lags_ms), most=500)


BENCHMARKS = [latency, stop, memory]
