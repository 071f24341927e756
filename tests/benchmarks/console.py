"""How quickly the console shows a count, obeys Stop and lists runs, and whether its memory grows."""

import shutil
import threading
import time
from contextlib import suppress
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
from browsing import browser, console
from helpers import bench_like, emulated
from measuring import Figure

import labctl
from labctl.web.meter import Meter

_EIGHT_HOURS = 144_000  # gates of 0.2 s
_LAPTOP = {"width": 1366, "height": 680}
_COUNTERS = {
    **{name: {"driver": name, "port": "-"} for name in ("abacus", "tdc1", "de2")},
    "keysight": {"driver": "keysight", "resource": "-"},
    "scpi": {"driver": "scpi", "resource": "-", "identity": "CC9", "read": "MEAS? {seconds}"},
}
_EVERY_TRACE = """async () => {
  document.querySelectorAll("#chips [aria-pressed=false]").forEach(chip => chip.click());
  window.state = await import("./static/console/state.js");
}"""
# This listener comes after the page's own. Its frame has drawn the traces, and is painted before the timer fires.
_SPY = """() => {
  window.lags = [];
  state.onState(({gates}) => gates.forEach(gate => {
    requestAnimationFrame(() => setTimeout(() => lags.push(Date.now() - 1000 * gate.ended_at)));
  }));
}"""
_ESCAPE = "() => [Date.now(), dispatchEvent(new KeyboardEvent('keydown', {key: 'Escape'}))][0]"
_FEED = """async batches => {
  const last = structuredClone(state.lab.now), rates = last.rates;
  window.fed ??= rates.ended_at;
  const jittered = each => Object.fromEntries(Object.entries(each).map(([name, x]) => [name, x + Math.random()]));
  for (let batch = 0; batch < batches; batch++) {
    for (let n = 0; n < 20; n++) {
      const gate = {...rates, ended_at: fed += 0.2, pairs: jittered(rates.pairs), singles: jittered(rates.singles)};
      state.take({...last, rates: gate, gates: [gate]});
    }
    await new Promise(requestAnimationFrame);
  }
}"""


def _aligning(chromium, link):
    page = chromium.new_page(viewport=_LAPTOP)
    page.goto(link)
    page.wait_for_selector("#trace svg")
    page.evaluate(_EVERY_TRACE)
    return page


def latency():
    """Four detectors with all ten traces and a histogram in sight, from when the minute on the screen is full."""
    with browser() as chromium, console(bench="tagger", simulate=True) as link:
        page = _aligning(chromium, link)
        page.wait_for_timeout(60_000)
        page.evaluate(_SPY)
        page.wait_for_timeout(60_000)
        lags_ms = page.evaluate("lags")
    note = f"median {np.median(lags_ms):.0f}, of {len(lags_ms)}"
    yield Figure("From a gate's end to the screen, worst ms", max(lags_ms), most=150, note=note)


def stop_with_a_silent_motor():
    """From the key's event in the page until the emulated controller has halted its motor."""
    slow = {"speed_per_s": 1}
    for name, about in (("thorlabs", "each on its own port"), ("newport", "both on one port")):
        bench, lags_ms = bench_like(name, "b.yaml", devices={"hwp_a": slow, "hwp_b": slow}), []
        with (
            emulated(bench, "emulated.yaml", speed=10) as rack,
            browser() as chromium,
            console(bench="emulated.yaml") as link,
        ):
            page, motor, heard = _aligning(chromium, link), rack.world.motors["hwp_a"], []
            motor.stop = lambda halt=motor.stop, heard=heard: (heard.append(time.time()), halt())
            link.done("move", what="HH")
            for number in range(10):
                link.until(lambda state: not state["doing"] and not state["faults"])
                with mock.patch.object(rack.emulators["hwp_b"], "send", _unless_silenced(rack, name)) as send:
                    link.post("move", what="VV" if motor.position < 20 else "HH")
                    link.until(lambda state: state["axes"][1]["moving"] and state["axes"][3]["moving"])
                    send.is_silent = True
                    page.wait_for_timeout(200 + 97 * number)
                    heard.clear()
                    pressed_ms = page.evaluate(_ESCAPE)
                    page.wait_for_timeout(3000)
                lags_ms.append(1000 * heard[0] - pressed_ms)
                link.until(lambda state: not state["doing"] and not state["faults"])
                link.done("move", what="HH")
        note = f"median {np.median(lags_ms):.0f}"
        yield Figure(
            f"From Stop to a motor while another is silent, {about}, worst ms", max(lags_ms), most=200, note=note
        )


def _unless_silenced(rack, name):
    """On the chain, only the unit of hwp_b loses its voice."""
    usual = rack.emulators["hwp_b"].send

    def send(data, after_s=0.0):
        if not (send.is_silent and (name == "thorlabs" or data.lstrip(b"0").startswith(b"4"))):
            usual(data, after_s)

    send.is_silent = False
    return send


def opening_runs():
    first = labctl.run("optimal", simulate=True, state="psi4", note="BBO 3, 40 mW", report=False).folder
    for number in range(2, 2001):
        shutil.copytree(first, f"runs/{number:04d}")
    with browser() as chromium, console(simulate=True) as link:
        clicked_s, loaded_s = [], []
        for _ in range(5):
            page = _aligning(chromium, link)
            clicked_s.append(_until_listed(page, partial(page.evaluate, "location.hash = '#/runs'")))
            page.context.close()
            page = chromium.new_page(viewport=_LAPTOP)
            loaded_s.append(_until_listed(page, partial(page.goto, f"{link}#/runs")))
            page.context.close()
    for how, seconds in (("from Align", clicked_s), ("by its address, in a new browser", loaded_s)):
        note = f"median {np.median(seconds):.2f}"
        yield Figure(f"Opening Runs with 2,000 runs {how}, worst s", max(seconds), most=1, note=note)


def _until_listed(page, go):
    began = time.perf_counter()
    go()
    while page.inner_text("#found") != "2000 in all":
        time.sleep(0.01)
    return time.perf_counter() - began


def memory():
    """The server counts eight hours' gates as fast as it can. The page is fed as many, and draws every twentieth."""
    gates, show = [0], Meter.show

    def counting(meter, reading):
        gates[0] += 1
        show(meter, reading)

    with mock.patch.object(Meter, "show", counting), console(bench="thorlabs", simulate=True, speed=1e6) as link:
        sizes = []
        for goal in (100, _EIGHT_HOURS):
            while gates[0] < goal:
                link.get("state.json")
                time.sleep(0.02)
            sizes.append(4096 * int(Path("/proc/self/statm").read_text().split()[1]))
    yield Figure("Growth of the server over eight hours' gates, MB", (sizes[1] - sizes[0]) / 1e6, most=5)
    with browser() as chromium:
        with console(bench="tagger", simulate=True) as link:
            page = _aligning(chromium, link)
            page.wait_for_timeout(3000)
        tools, sizes = page.context.new_cdp_session(page), []
        for batches in (15, _EIGHT_HOURS // 20):
            page.evaluate(_FEED, batches)
            tools.send("HeapProfiler.collectGarbage")
            sizes.append(tools.send("Runtime.getHeapUsage")["usedSize"])
    yield Figure("Growth of the page's heap over eight hours' gates, MB", (sizes[1] - sizes[0]) / 1e6, most=5)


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


BENCHMARKS = [latency, stop_with_a_silent_motor, stop, opening_runs, memory]
