"""PicoQuant's MultiHarp, HydraHarp and PicoHarp 300 in T2 mode, through the vendor's library.

    counter: {driver: picoquant, model: MultiHarp, channels: [1, 2], thresholds_v: -0.1, window_ns: 1}

Channel 0 is the sync input, and the others count from 1, as on the front panel. A PicoHarp has 0 and 1.
"""

import ctypes
import os
import re
import time
from collections.abc import Generator, Iterator, Sequence
from contextlib import suppress
from ctypes import CDLL
from dataclasses import dataclass
from typing import Annotated, Any, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, model_validator

from labctl.bench import Context, Counter
from labctl.errors import DeviceError
from labctl.files.yamlfile import KeyProblem, one_of

from .tagging import StreamCounter, Tagger, Tags, Thresholds

_T2, _INTERNAL_CLOCK, _ZERO_CROSS_MV = 2, 0, 10
_SYNC = 64  # its code in a record, where the other inputs count from 0
_BLOCK = 1 << 16  # records, few enough to stay in the processor's cache
_LATE_READS = 6  # Records can still come after the time is up.


@dataclass(frozen=True)
class _Family:
    prefix: str
    windows_library: str
    linux_library: str
    records_per_read: int
    loss_flags: int  # a full FIFO, or dropped counts
    levels_v: tuple[float, float]  # A constant-fraction input takes negative pulses only.


_FAMILIES = {
    "MultiHarp": _Family("MH", "mhlib64.dll", "libmh150.so", 1048576, 0x42, (-1.2, 1.2)),
    "HydraHarp": _Family("HH", "hhlib64.dll", "libhh400.so", 131072, 0x42, (-1.0, 0.0)),
    "PicoHarp300": _Family("PH", "phlib64.dll", "libph300.so", 131072, 0x03, (-0.8, 0.0)),
}


class PicoQuant(Tagger):
    incidental = frozenset({"device", "library"})

    model: Annotated[str, one_of("model", _FAMILIES)] = "MultiHarp"
    device: int = Field(default=0, ge=0, le=7)
    serial: str | None = None  # checked, if given
    library: str | None = None  # its path, if the system does not find it
    thresholds_v: Thresholds = (-0.1,)  # On a MultiHarp, a negative one takes the falling edge.

    @model_validator(mode="after")
    def _levels_it_takes(self) -> Self:
        low, high = _FAMILIES[self.model].levels_v
        if odd := [volts for volts in self.thresholds_v if not low <= volts <= high]:
            why = " It takes negative pulses only, so positive ones need an inverter." if odd[0] > high == 0 else ""
            raise KeyProblem(f"a {self.model} takes {low:g} to {high:g} V, not {odd[0]:g}.{why}", "thresholds_v")
        return self

    @property
    def possible_channels(self) -> Sequence[int]:
        return range(2 if self.model == "PicoHarp300" else 64)

    @property
    def where(self) -> str:
        return f"{self.model} {self.device}"

    def open(self, context: Context) -> Counter:
        return PicoQuantCounter(self)


class T2Decoder:
    """Turns records into tags, carrying the count of overflows from one read to the next."""

    def __init__(self, prefix: str, channels: Sequence[int]) -> None:
        """The records of all other channels are dropped first, since a laser's sync can be most of them."""
        self._is_picoharp, self._offset = prefix == "PH", 0
        # A record's top bits are a code, and the rest its time within one period of the clock.
        if self._is_picoharp:
            self._time_bits, self._period, self._overflow = 28, 210698240, 15
            self._codes = list(channels)
        else:
            self._time_bits, self._period, self._overflow = 25, 1 << 25, 127
            self._codes = [channel - 1 if channel else _SYNC for channel in channels]

    def decode(self, records: NDArray[np.uint32]) -> Tags:
        codes = (records >> self._time_bits).astype(np.uint8)
        is_kept = codes == self._overflow
        for code in self._codes:
            is_kept |= codes == code
        if not is_kept.all():
            kept = np.flatnonzero(is_kept)
            records, codes = records.take(kept), codes.take(kept)
        times, is_photon = (records & (1 << self._time_bits) - 1).astype(np.int64), codes != self._overflow
        overflows = np.flatnonzero(~is_photon)
        # A PicoHarp's markers have its overflow's code, and low bits. The others say how many periods have passed.
        periods = times[overflows] & 15 == 0 if self._is_picoharp else np.maximum(times[overflows], 1)
        offsets = self._offset + self._period * np.append(0, periods.cumsum())
        times += np.repeat(offsets, np.diff(overflows, prepend=0, append=len(records)))
        self._offset = int(offsets[-1])
        channels = codes if self._is_picoharp else (codes + 1) * (codes != _SYNC)
        return times[is_photon], channels[is_photon].astype(np.uint8, copy=False)

    def blocks(self, records: NDArray[np.uint32]) -> Iterator[Tags]:
        for at in range(0, len(records), _BLOCK):
            yield self.decode(records[at : at + _BLOCK])


class PicoQuantCounter(StreamCounter):
    def __init__(self, driver: PicoQuant) -> None:
        super().__init__(driver)
        self._family = family = _FAMILIES[driver.model]
        self._device, self._records = driver.device, (ctypes.c_uint * family.records_per_read)()
        name = driver.library or (family.windows_library if os.name == "nt" else family.linux_library)
        try:
            self._library = CDLL(name)
        except OSError:
            raise DeviceError(
                f"{name} cannot be loaded. Install PicoQuant's {family.prefix}Lib, or give its path as library."
            ) from None
        version, serial = ctypes.create_string_buffer(16), ctypes.create_string_buffer(16)
        getattr(self._library, f"{family.prefix}_GetLibraryVersion")(version)
        self._version = tuple(map(int, re.findall(rb"\d+", version.value)[:2]))
        if family.prefix != "MH" and self._version < (3,):
            raise DeviceError(f"{name} is version {version.value.decode()}, and labctl needs 3.0. Install that.")
        self._call("OpenDevice", serial)
        try:
            if driver.serial not in (None, serial.value.decode()):
                raise DeviceError(f"its serial number is {serial.value.decode()}, not {driver.serial}. Check device.")
            self.identity = f"{driver.model} {serial.value.decode()}"
            self._set_up(driver)
        except BaseException:
            self.close()
            raise

    def _set_up(self, driver: PicoQuant) -> None:
        prefix = self._family.prefix
        self._call("Initialize", _T2, *([] if prefix == "PH" else [_INTERNAL_CLOCK]))
        if prefix != "MH":
            self._call("Calibrate")
        self._call("SetSyncDiv", 1)
        for channel, volts in driver.by_channel(driver.thresholds_v).items():
            self._set_level(channel, volts)
        if prefix != "PH":  # Both of its inputs are detectors.
            self._mute_unused(set(driver.inputs.values()))
        tick_ps = ctypes.c_double()
        self._call("GetBaseResolution", ctypes.byref(tick_ps), ctypes.byref(ctypes.c_int()))
        self.tick_ns = tick_ps.value / 1000
        time.sleep(0.15)  # for the inputs to settle

    def _mute_unused(self, used: set[int]) -> None:
        """In T2 mode every pulse is a record, so a laser's sync of 80 MHz that is left plugged in would flood it."""
        for channel in range(1, self._number("GetNumOfInputChannels") + 1):
            self._call("SetInputChannelEnable", channel - 1, int(channel in used))
        if self._family.prefix == "MH" and self._version >= (3, 1):
            self._call("SetSyncChannelEnable", int(0 in used))
        elif 0 not in used:  # It cannot be switched off, so it gets a level that few pulses reach.
            self._set_level(0, self._family.levels_v[0])

    def _set_level(self, channel: int, volts: float) -> None:
        prefix, millivolts = self._family.prefix, round(1000 * volts)
        # A constant-fraction input takes its level without the sign.
        trigger = (millivolts, int(volts > 0)) if prefix == "MH" else (-millivolts, _ZERO_CROSS_MV)
        kind = "EdgeTrg" if prefix == "MH" else "CFD"
        if prefix == "PH":
            self._call("SetInputCFD", channel, *trigger)
        elif channel:
            self._call(f"SetInput{kind}", channel - 1, *trigger)
        else:
            self._call(f"SetSync{kind}", *trigger)

    def tags(self, seconds: float) -> Generator[Tags, None, None]:
        decoder, began, empty_reads = (
            T2Decoder(self._family.prefix, list(self._tagger.inputs.values())),
            time.perf_counter(),
            0,
        )
        while empty_reads < _LATE_READS:  # what a gate that was cut short left behind
            empty_reads = 0 if len(self._read()) else empty_reads + 1
            if time.perf_counter() > began + 5:
                raise DeviceError("it sends tags although it is stopped. Switch it off and on.")
        began, empty_reads = time.perf_counter(), 0
        self._call("StartMeas", max(round(1000 * seconds), 1))
        try:
            while empty_reads < _LATE_READS:
                records = self._read()
                if self._number("GetFlags") & self._family.loss_flags:
                    raise DeviceError(
                        "its buffer filled or it dropped tags, so the point is spoilt. "
                        "Lower the rates, and unplug any laser's sync."
                    )
                if time.perf_counter() > began + 2 * seconds + 5:
                    raise DeviceError("its gate did not end. Check its cable.")
                if len(records):
                    empty_reads = 0
                    yield from decoder.blocks(records)
                else:
                    empty_reads += bool(self._number("CTCStatus"))
                    self.sleep_unless_stopped(0.002)
        finally:
            self._call("StopMeas")
        if time.perf_counter() - began < 0.9 * seconds - 0.02:
            raise DeviceError("its gate ended too soon, so the point is spoilt.")

    def close(self) -> None:
        with suppress(DeviceError):
            self._call("CloseDevice")

    def _read(self) -> NDArray[np.uint32]:
        room = [] if self._family.prefix == "MH" else [len(self._records)]
        return np.frombuffer(
            memoryview(self._records), np.uint32, self._number("ReadFiFo", ctypes.byref(self._records), *room)
        )

    def _number(self, name: str, *arguments: Any) -> int:
        number = ctypes.c_int()
        self._call(name, *arguments, ctypes.byref(number))
        return number.value

    def _call(self, name: str, *arguments: Any) -> None:
        prefix = self._family.prefix
        if (code := getattr(self._library, f"{prefix}_{name}")(self._device, *arguments)) < 0:
            text = ctypes.create_string_buffer(64)
            getattr(self._library, f"{prefix}_GetErrorString")(text, code)
            advice = {-1: " Check its cable, power and device.", -2: " Close PicoQuant's own program."}.get(code, "")
            raise DeviceError(f"{name} failed with {text.value.decode('ascii', 'replace')}.{advice}")
