"""Stand-ins for time taggers' libraries. They all draw tags from one source, with nothing taken from the product."""

import ctypes
import time
from types import SimpleNamespace

import numpy as np


class Light:
    """Pairs that go to one of two detectors in each arm, through cables of unequal length."""

    def __init__(self, channels=(1, 2, 3, 4), cables_ns=(0, 0, 0, 0)):
        self.rng, self.pair_hz, self.dark_hz = np.random.default_rng(1), 1e5, 2e4
        self.channels, self.cables_ns = np.array(channels), np.array(cables_ns)

    def tags(self, seconds):
        """Return times in ps, and channels. A takes 0.8 of its arm's photons, and B 0.6 of its arm's."""
        rng = self.rng
        born = rng.uniform(0, seconds * 1e12, rng.poisson(self.pair_hz * seconds))
        dark = rng.uniform(0, seconds * 1e12, rng.poisson(4 * self.dark_hz * seconds))
        arms = [2 * (rng.random(len(born)) > 0.8), 1 + 2 * (rng.random(len(born)) > 0.6)]
        detectors = np.concatenate([*arms, rng.integers(4, size=len(dark))])
        times = np.concatenate([born, born, dark]) + 1000 * self.cables_ns[detectors] + 1e6
        times += rng.normal(0, 150, len(times))
        order = times.argsort()
        return times[order].astype(np.int64), self.channels[detectors[order]]


def differences(start, stop, reach):
    lows, highs = stop.searchsorted(start - reach), stop.searchsorted(start + reach, "right")
    return np.array(
        [stop[n] - time for time, low, high in zip(start, lows, highs, strict=True) for n in range(low, high)]
    )


def swabian(light, faults):
    class TimeTagger:
        def __init__(self):
            self.delays, self.virtual, self.lost = {}, {}, 3  # Some were lost long ago.

        def getModel(self):
            return "Time Tagger Ultra"

        def getSerial(self):
            return "X1"

        def setTriggerLevel(self, channel, voltage):
            assert channel in light.channels and abs(voltage) <= 2.5

        def setInputDelay(self, channel, delay):
            assert isinstance(delay, int)
            self.delays[channel] = delay

        def sync(self, timeout=-1):
            return timeout > 0

        def getOverflowsAndClear(self):
            lost, self.lost = self.lost, 0
            return lost

    class Measurement:
        def startFor(self, capture_duration, clear=True):
            assert isinstance(capture_duration, int)
            times, channels = light.tags(capture_duration / 1e12)
            self.times = {n: times[channels == n] + self.tagger.delays.get(n, 0) for n in light.channels}
            self.duration, self.ends = capture_duration, time.perf_counter() + capture_duration / 1e12
            self.tagger.lost += "lost" in faults

        def waitUntilFinished(self, timeout=-1):
            left_s = max(self.ends - time.perf_counter(), 0) * ("stale" not in faults) + 1e3 * ("hung" in faults)
            time.sleep(min(left_s, timeout / 1000))
            return left_s <= timeout / 1000

        def getCaptureDuration(self):
            return self.duration

    class Coincidences:
        def __init__(self, tagger, coincidenceGroups, coincidenceWindow=1000):
            tagger.virtual = {100 + n: (*group, coincidenceWindow) for n, group in enumerate(coincidenceGroups)}
            self.tagger = tagger

        def getChannels(self):
            return list(self.tagger.virtual)

    class Countrate(Measurement):
        def __init__(self, tagger, channels):
            self.tagger, self.channels = tagger, channels

        def getCountsTotal(self):
            found = dict(self.times)
            for number, (first, second, window) in self.tagger.virtual.items():
                found[number] = differences(found[first], found[second], window)
            return np.array([len(found[channel]) for channel in self.channels])

    class Correlation(Measurement):
        def __init__(self, tagger, channel_1, channel_2, binwidth, n_bins):
            self.tagger, self.stop, self.start = tagger, channel_1, channel_2
            self.edges = (np.arange(n_bins + 1) - n_bins // 2 - 0.5) * binwidth

        def getIndex(self):
            return (self.edges[1:] + self.edges[:-1]) / 2

        def getData(self):
            return np.histogram(differences(self.times[self.start], self.times[self.stop], self.edges[-1]), self.edges)[
                0
            ]

    def create(serial):
        if serial != "X1":
            raise RuntimeError("no device found")
        return TimeTagger()

    classes = {each.__name__: each for each in (TimeTagger, Coincidences, Countrate, Correlation)}
    return SimpleNamespace(**classes, createTimeTagger=create, freeTimeTagger=lambda tagger: None)


def t2_records(kind, ticks, channels):
    """Pack tags as the vendor's demos unpack them, with a marker among them."""
    period = {"PH": 210698240, "HH1": 33552000}.get(kind, 2**25)
    records, turns = [0xF0000001 if kind == "PH" else 1 << 31 | 3 << 25], 0
    for tick, channel in zip(ticks.tolist(), channels.tolist(), strict=True):
        missed, turns = tick // period - turns, tick // period
        if kind in ("PH", "HH1"):
            records += [0xF0000000 if kind == "PH" else 0xFE000000] * missed
        elif missed:
            records.append(0xFE000000 | missed)
        top = channel << 28 if kind == "PH" else (channel - 1) << 25 if channel else 1 << 31
        records.append(top | tick % period)
    return np.array(records, np.uint32)


class Harp:
    """A PicoQuant library. Each function takes as many arguments as its C header gives it."""

    def __init__(self, prefix, light, faults):
        self.prefix, self.light, self.faults = prefix, light, faults
        self.fifo, self.ends, self.late = np.arange(50, dtype=np.uint32), 0, 0  # An earlier gate left records.
        self.arguments = {
            "OpenDevice": 2,
            "CloseDevice": 1,
            "GetLibraryVersion": 1,
            "GetErrorString": 2,
            "SetSyncDiv": 2,
        }
        self.arguments |= {"GetBaseResolution": 3, "StartMeas": 2, "StopMeas": 1, "CTCStatus": 2, "GetFlags": 2} | {
            "MH": {"Initialize": 3, "SetSyncEdgeTrg": 3, "SetInputEdgeTrg": 4, "ReadFiFo": 3},
            "HH": {"Initialize": 3, "Calibrate": 1, "SetSyncCFD": 3, "SetInputCFD": 4, "ReadFiFo": 4},
            "PH": {"Initialize": 2, "Calibrate": 1, "SetInputCFD": 4, "ReadFiFo": 4},
        }[prefix]

    def __getattr__(self, name):
        def call(*arguments):
            assert len(arguments) == self.arguments[name.removeprefix(f"{self.prefix}_")]
            return self.obey(name[3:], *(getattr(each, "_obj", each) for each in arguments)) or 0

        return call

    def obey(self, name, first, *more):
        if name in ("GetLibraryVersion", "GetErrorString"):
            first.value = b"3.0" if name == "GetLibraryVersion" else b"ERROR_DEVICE_OPEN_FAIL"
        elif first:
            return -1
        elif name == "OpenDevice":
            more[0].value = b"1040001"
        elif name == "GetBaseResolution":
            more[0].value = 4.0
        elif name == "StartMeas":
            times, channels = self.light.tags(more[0] / 1000)
            cabled = channels < (2 if self.prefix == "PH" else 9)
            self.fifo = np.append(self.fifo, t2_records(self.prefix, times[cabled] // 4, channels[cabled]))
            self.ends, self.late = time.perf_counter() + more[0] / 1000 * ("stale" not in self.faults), 3
        elif name == "StopMeas":
            self.ends = 0
        elif name == "CTCStatus":
            more[0].value = time.perf_counter() > self.ends
            self.late -= more[0].value
        elif name == "GetFlags":
            more[0].value = 2 * ("lost" in self.faults)
        elif name == "ReadFiFo":
            self.late -= not self.ends
            # The last tenth comes only after the time is up, and after some empty reads.
            size = 0 if self.late > 0 and len(self.fifo) < 8000 else min(len(self.fifo), 4001)
            ctypes.memmove(more[0], self.fifo.ctypes.data, 4 * size)
            self.fifo, more[-1].value = self.fifo[size:], size
        return 0


def ttag(light, faults):
    class TTBuffer:
        """It is filled 50 ms late."""

        resolution, channels = 78.125e-12, 16

        def __init__(self, buffernumber):
            if buffernumber:
                raise RuntimeError("no such buffer")
            self.began, self.made_s, self.times, self.inputs = time.perf_counter(), 0, np.zeros(0), np.zeros(0, "u1")

        def start(self):
            self.running = True

        def stop(self):
            self.running = False

        def size(self):
            return 1 if "lost" in faults else 10**7

        @property
        def datapoints(self):
            now_s = (time.perf_counter() - self.began) * (50 if "stale" in faults else 1) - 0.05
            if self.running and now_s > self.made_s + 0.01:
                times, channels = light.tags(now_s - self.made_s)
                times = np.rint((times / 1e12 + self.made_s) / self.resolution) * self.resolution
                self.times, self.inputs = np.append(self.times, times), np.append(self.inputs, channels)
                self.made_s = now_s
            return len(self.times)

        def __getitem__(self, span):
            return self.inputs[span], self.times[span]

    return SimpleNamespace(TTBuffer=TTBuffer)
