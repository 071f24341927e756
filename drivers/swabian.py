"""Swabian Instruments' Time Taggers, whose own library finds the coincidences.

counter: {driver: swabian, serial: 1740000JG2, channels: [1, 2], thresholds_v: 0.5, window_ns: 1}
counter: {driver: swabian, server: "192.0.2.7:41101", channels: [1, 2], second_a: 3, second_b: 4, delays_ns: {B: 4.2}}
"""

import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any, Self

import numpy as np
from pydantic import Field, model_validator

from labctl.bench import Context, Counter, Histogram, Reading, TimingCounter
from labctl.errors import DeviceError
from labctl.files.yamlfile import KeyProblem

from .tagging import Tagger, Thresholds
from .vendor import vendor_module

_PATIENCE_MS = 3000  # The library would wait for ever.
_LEVEL_STEP_V = 0.02  # more than its converter rounds by
_GLANCE_MS = 100  # Neither Stop nor Ctrl-C can reach us while the library waits.


class Swabian(Tagger):
    incidental = frozenset({"server"})

    serial: str | None = Field(default=None, min_length=1)
    server: str | None = Field(default=None, min_length=1)  # HOST:PORT of a unit that another PC shares
    thresholds_v: Thresholds = (0.5,)

    @model_validator(mode="after")
    def _one_way_to_it(self) -> Self:
        if (self.serial is None) == (self.server is None):
            raise KeyProblem("give either serial, as on its label, or server.", "serial")
        return self

    @property
    def possible_channels(self) -> Sequence[int]:
        return [*range(-20, 0), *range(1, 21)]  # A negative number is the falling edge.

    @property
    def where(self) -> str:
        return self.server or f"Time Tagger {self.serial}"

    def open(self, context: Context) -> Counter:
        return SwabianCounter(self)


class SwabianCounter(TimingCounter):
    max_gate_s = 1.0  # so that lost tags are noticed soon

    def __init__(self, driver: Swabian) -> None:
        # The first name is the PyPI package's, and the second that of the vendor's installer.
        remedy = "Install it with: pip install Swabian-TimeTagger"
        self._library = library = vendor_module("Swabian.TimeTagger", "TimeTagger", remedy=remedy)
        self._inputs, self._pairs = driver.inputs, driver.detector_pairs()
        self._is_shared = driver.server is not None  # Its settings and its count of losses are then other people's too.
        try:
            self._unit = (
                library.createTimeTaggerNetwork(driver.server)
                if driver.server
                else library.createTimeTagger(driver.serial)
            )
        except RuntimeError as error:
            raise DeviceError(f"it cannot be opened ({error}). Check its cable, and close Time Tagger Lab.") from None
        try:
            self.identity = f"{self._unit.getModel()} {self._unit.getSerial()}"
            self._set_levels(driver)
            self.set_delays(driver.stated_delays_ns())
            groups = [self._channels(pair) for pair in self._pairs]
            # Its virtual channels live only as long as this object does.
            self._coincidences = library.Coincidences(self._unit, groups, round(1000 * driver.window_ns))
            self._rates = library.Countrate(self._unit, [*self._inputs.values(), *self._coincidences.getChannels()])
        except BaseException:
            self.close()
            raise

    def _set_levels(self, driver: Swabian) -> None:
        if self._is_shared and "thresholds_v" not in driver.model_fields_set:
            return
        for channel, volts in driver.by_channel(driver.thresholds_v).items():
            if not self._is_shared:
                self._unit.setTriggerLevel(channel, volts)
            # A level beyond the model's range is silently cut to it.
            if abs((found := self._unit.getTriggerLevel(channel)) - volts) > _LEVEL_STEP_V:
                shared = "labctl leaves a server's levels alone. Set it there, or leave out thresholds_v."
                advice = shared if self._is_shared else "This model goes no further. Change thresholds_v."
                raise DeviceError(f"its channel {channel} triggers at {found:.2f} V, and not at {volts:g} V. {advice}")

    def set_delays(self, delays_ns: Mapping[str, float]) -> None:
        set_delay = self._unit.setDelayClient if self._is_shared else self._unit.setInputDelay
        for detector, delay_ns in delays_ns.items():
            set_delay(self._inputs[detector], round(1000 * delay_ns))

    def gate(self, seconds: float) -> Reading:
        self._measure([self._rates], seconds)
        counts = dict(zip([*self._inputs, *self._pairs], map(int, self._rates.getCountsTotal()), strict=True))
        return Reading.of(self._rates.getCaptureDuration() / 1e12, {pair: counts[pair] for pair in self._pairs}, counts)

    def histograms(self, seconds: float, pairs: Sequence[str], reach_ns: float, bin_ns: float) -> list[Histogram]:
        bin_ps, bins = round(1000 * bin_ns), round(2 * reach_ns / bin_ns)
        # It takes the channel that stops the clock before the one that starts it.
        found = [self._library.Correlation(self._unit, *self._channels(pair)[::-1], bin_ps, bins) for pair in pairs]
        self._measure(found, seconds)
        return [Histogram(np.array(each.getIndex()) / 1000, np.array(each.getData())) for each in found]

    def close(self) -> None:
        with suppress(Exception):
            self._library.freeTimeTagger(self._unit)

    def _channels(self, pair: str) -> list[int]:
        return [self._inputs[detector] for detector in pair.split("-")]

    def _measure(self, measurements: Sequence[Any], seconds: float) -> None:
        began = time.perf_counter()
        if not self._unit.sync(_PATIENCE_MS):  # Tags from before this call may still be on their way.
            raise DeviceError("it does not answer. Check its cable.")
        # A client's own count has the losses on the network as well as those on the server's USB.
        new_losses = self._unit.getOverflowsAndClearClient if self._is_shared else self._unit.getOverflowsAndClear
        new_losses()
        for each in measurements:
            each.startFor(round(seconds * 1e12))
        ends = time.perf_counter() + seconds + _PATIENCE_MS / 1000
        while not all(each.waitUntilFinished(_GLANCE_MS) for each in measurements):
            self.sleep_unless_stopped(0)
            if time.perf_counter() > ends:
                raise DeviceError("its gate did not end. Check its cable.")
        if new_losses():
            raise DeviceError("it lost tags, so the point is spoilt. Lower the rates, or use a faster connection.")
        if time.perf_counter() - began < 0.9 * seconds - 0.02:
            raise DeviceError("its gate ended too soon to hold only new light, so the point is spoilt.")
