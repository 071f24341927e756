"""The console's rate meter. Its thread counts whenever no run has the counter."""

import threading
import time
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import takewhile
from typing import Any

import numpy as np

from labctl.bench import Histogram, Reading, roles
from labctl.errors import InputError, Interrupted, choose
from labctl.experiments.runner import Runner
from labctl.tomography.accidentals import accidentals
from labctl.web.faults import Faults
from labctl.web.news import News
from labctl.web.visibility import Visibility

GATES_S = (0.1, 0.2, 0.5, 1.0, 2.0)
REACHES_NS = (5, 20, 100, 1000)  # of the histogram, to each side
KEPT_GATES = 3000  # A page that is opened or reloaded starts with these.
_BINS, _TIMED_S, _TIMED_EVERY_S, _SUMMED = 200, 0.2, 0.8, 5


class Meter:
    def __init__(self, runner: Runner, news: News, faults: Faults) -> None:
        self.gate_s, self.window_ns = 0.2, runner.station.bench.window_ns
        self.can_time = bool(runner.station.bench.counter.stated_delays_ns())
        self._runner, self._news, self._faults = runner, news, faults
        self._speed = (runner.setup.simulated and runner.setup.simulated.speed) or 1
        self._counting, self._is_wanted = threading.Lock(), False
        self._gates: deque[tuple[int, dict[str, Any]]] = deque(maxlen=KEPT_GATES)  # each with its version
        self.visibility = Visibility()
        self._timed: tuple[str, float] | None = None  # the pair of the histogram, and its reach
        self._histograms: deque[Histogram] = deque(maxlen=_SUMMED)
        self._timed_at = 0.0

    def state(self, after: int | None) -> dict[str, Any]:
        """Return the latest gate, and all that have come since the version ``after``."""
        newer = takewhile(lambda gate: after is not None and gate[0] > after, reversed(self._gates))
        return {
            "rates": self._gates[-1][1] if self._gates and "counter" not in self._faults.messages else None,
            "gates": [rates for _, rates in newer][::-1],
            "gate_s": self.gate_s,
            "histogram": self._histogram(),
        }

    def reset(self) -> None:
        with self._news.changing():
            self.visibility.reset()

    def time_pair(self, pair: str | None, reach_ns: float) -> None:
        """Keep a histogram of one pair of detectors, or of none."""
        if pair and not self.can_time:
            raise InputError("Only a time tagger gives a histogram.")
        timed = (choose("pair of detectors", pair, self._runner.station.bench.pairs), reach_ns) if pair else None
        with self._news.changing():
            self._timed = timed
            self._histograms.clear()

    @contextmanager
    def paused(self) -> Iterator[None]:
        """Leave the counter to someone else."""
        self._is_wanted = True
        try:
            with self._counting:
                yield
        finally:
            self._is_wanted, self.visibility = False, Visibility()  # They may have left the bench anywhere.

    def show(self, reading: Reading) -> None:
        seconds, a, b = reading.seconds, reading.singles_a, reading.singles_b
        is_known = a is not None and b is not None and self.window_ns is not None
        with self._news.changing():
            visibility, peak_hz, projector = None, None, None
            if not self._is_wanted:  # A run's points are each of another projector.
                visibility = self.visibility.take_in(reading, self._is_local())
                peak_hz, projector = self.visibility.peak_hz, self.visibility.projector
            rates = {
                "ended_at": time.time(),
                "pairs": {each.pair: each.coincidences / seconds for each in reading.outcomes},
                "singles": {name: None if n is None else n / seconds for name, n in reading.singles.items()},
                "accidentals": accidentals(a or 0, b or 0, seconds, self.window_ns or 0) / seconds
                if is_known
                else None,
                "ratio": reading.coincidences / (a * b) ** 0.5 if a and b else None,
                "peak": reading.coincidences / seconds if peak_hz is None else peak_hz,
                "projector": projector,
                "visibility": visibility,
            }
            self._gates.append((self._news.version, rates))

    def count_until(self, closing: threading.Event) -> None:
        while not closing.is_set():
            if self._is_wanted or not self._faults.is_due("counter") or self._runner.rig.halt.is_set():
                time.sleep(0.05)
                continue
            with self._counting, suppress(Interrupted), self._faults.minding("counter"):
                self.show(self._runner.counter().count(self._paced(self.gate_s)))
                if (timed := self._timed) and time.monotonic() > self._timed_at + _TIMED_EVERY_S:
                    self._time(*timed)

    def _is_local(self) -> bool:
        bench, seen = self._runner.station.bench, self._runner.rig.seen.get("splitter")
        if "splitter" not in bench.axes:
            return True
        if not seen or seen.position is None:  # One that is moved by hand has no reading until it is first set.
            return "splitter" in bench.manual
        return bench.motions["splitter"].is_at(seen.position, bench.mount("splitter", roles.Splitter).positions.local)

    def _time(self, pair: str, reach_ns: float) -> None:
        found = self._runner.station.histograms(self._paced(_TIMED_S), [pair], reach_ns, 2 * reach_ns / _BINS)
        with self._news.changing():
            self._timed_at = time.monotonic()
            if self._timed == (pair, reach_ns):
                self._histograms.append(found[pair])

    def _histogram(self) -> dict[str, Any] | None:
        if not (self._timed and self._histograms):
            return None
        return {
            "pair": self._timed[0],
            "taken_at": self._timed_at,
            "later_ns": self._histograms[0].later_ns.round(4).tolist(),
            "counts": np.sum([each.counts for each in self._histograms], axis=0).tolist(),
            "seconds": self._paced(_TIMED_S) * len(self._histograms),
        }

    def _paced(self, seconds: float) -> float:
        """A simulation that is sped up counts for longer, so that the page gets its gates at the usual pace."""
        return min(seconds * self._speed, 3600)
