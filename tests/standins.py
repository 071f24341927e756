"""Stand-ins for vendors' libraries, with nothing taken from the product. The taggers all draw from one source."""

import ctypes
import mmap
import os
import threading
import time
from contextlib import contextmanager
from pathlib import Path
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
            self.levels = dict.fromkeys(light.channels.tolist(), 0.3)

        def getModel(self):
            return "Time Tagger Ultra"

        def getSerial(self):
            return "X1"

        def setTriggerLevel(self, channel, voltage):
            assert channel in light.channels
            self.levels[channel] = round(min(max(voltage, -1), 1) * 256) / 256  # as far as a Time Tagger X goes

        def getTriggerLevel(self, channel):
            return self.levels[channel]

        def setInputDelay(self, channel, delay):
            assert isinstance(delay, int)
            self.delays[channel] = delay

        def sync(self, timeout=-1):
            return timeout > 0

        def getOverflowsAndClear(self):
            lost, self.lost = self.lost, 0
            return lost

    class TimeTaggerNetwork(TimeTagger):
        """A client of a server that only lets it listen."""

        def setTriggerLevel(self, channel, voltage):
            raise RuntimeError("the server is in Listen mode")

        def setInputDelay(self, channel, delay):
            raise RuntimeError("the server is in Listen mode")

        def getOverflowsAndClear(self):
            raise RuntimeError("the server is in Listen mode")

        def setDelayClient(self, channel, time):
            self.delays[channel] = time

        getOverflowsAndClearClient = TimeTagger.getOverflowsAndClear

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

    classes = {each.__name__: each for each in (TimeTagger, TimeTaggerNetwork, Coincidences, Countrate, Correlation)}
    return SimpleNamespace(
        **classes,
        createTimeTagger=create,
        createTimeTaggerNetwork=lambda address: TimeTaggerNetwork(),
        freeTimeTagger=lambda tagger: None,
    )


def t2_records(kind, ticks, channels):
    """Pack tags as the vendor's demos unpack them, with a marker among them."""
    period = 210698240 if kind == "PH" else 2**25
    records, turns = [0xF0000001 if kind == "PH" else 1 << 31 | 3 << 25], 0
    for tick, channel in zip(ticks.tolist(), channels.tolist(), strict=True):
        missed, turns = tick // period - turns, tick // period
        if kind == "PH":
            records += [0xF0000000] * missed
        elif missed:
            records.append(0xFE000000 | missed)
        top = channel << 28 if kind == "PH" else (channel - 1) << 25 if channel else 1 << 31
        records.append(top | tick % period)
    return np.array(records, np.uint32)


class Harp:
    """A PicoQuant library. Each function takes as many arguments as its C header gives it.

    With the fault laser, every input that is listening and has no detector gets a laser's sync of −0.8 V.
    """

    def __init__(self, prefix, light, faults):
        self.prefix, self.light, self.faults = prefix, light, faults
        self.version = next((each for each in faults if each[0].isdigit()), "3.1" if prefix == "MH" else "3.0")
        self.listening = set(range(9))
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
        if prefix != "PH":
            self.arguments |= {"GetNumOfInputChannels": 2, "SetInputChannelEnable": 3}
        if self.version == "3.1":
            self.arguments["SetSyncChannelEnable"] = 2

    def __getattr__(self, name):
        def call(*arguments):
            assert len(arguments) == self.arguments[name.removeprefix(f"{self.prefix}_")]
            return self.obey(name[3:], *(getattr(each, "_obj", each) for each in arguments)) or 0

        return call

    def obey(self, name, first, *more):
        if name in ("GetLibraryVersion", "GetErrorString"):
            first.value = self.version.encode() if name == "GetLibraryVersion" else b"ERROR_DEVICE_OPEN_FAIL"
        elif first:
            return -1
        elif name == "OpenDevice":
            more[0].value = b"1040001"
        elif name == "GetNumOfInputChannels":
            more[0].value = 8
        elif name.endswith("ChannelEnable") and not more[-1]:
            self.listening.discard(more[0] + 1 if "Input" in name else 0)
        elif name.endswith(("CFD", "EdgeTrg")):
            low, high = {"MH": (-1200, 1200), "HH": (0, 1000), "PH": (0, 800)}[self.prefix]
            if "Sync" in name and abs(more[0]) > 800:
                self.listening.discard(0)
            return 0 if low <= more[-2] <= high else -17
        elif name == "GetBaseResolution":
            more[0].value = 4.0
        elif name == "StartMeas":
            times, channels = self.light.tags(more[0] / 1000)
            cabled = np.isin(channels, [0, 1] if self.prefix == "PH" else list(self.listening))
            self.fifo = np.append(self.fifo, t2_records(self.prefix, times[cabled] // 4, channels[cabled]))
            self.ends, self.late = time.perf_counter() + more[0] / 1000 * ("stale" not in self.faults), 3
        elif name == "StopMeas":
            self.ends = 0
        elif name == "CTCStatus":
            more[0].value = time.perf_counter() > self.ends
            self.late -= more[0].value
        elif name == "GetFlags":
            is_flooded = "laser" in self.faults and bool(self.listening - set(self.light.channels))
            more[0].value = 2 * ("lost" in self.faults or is_flooded)
        elif name == "ReadFiFo":
            self.late -= not self.ends
            # The last tenth comes only after the time is up, and after some empty reads.
            size = 0 if self.late > 0 and len(self.fifo) < 8000 else min(len(self.fifo), 4001)
            ctypes.memmove(more[0], self.fifo.ctypes.data, 4 * size)
            self.fifo, more[-1].value = self.fifo[size:], size
        return 0


@contextmanager
def ttag_memory(capacity):
    """Make shared memory as libTTag does, which is 392 bytes too short. Yield its name and its bytes."""
    name, size = f"labctl{os.getpid()}", 9 * capacity + 56
    if os.name == "nt":
        memory = mmap.mmap(-1, size, tagname=name)
    else:
        with Path("/dev/shm", name).open("x+b") as file:
            file.truncate(size)
            memory = mmap.mmap(file.fileno(), 0)
    address = ctypes.addressof(ctypes.c_char.from_buffer(memory))
    try:
        yield name, np.ctypeslib.as_array((ctypes.c_uint8 * (size + 392)).from_address(address))
    finally:
        memory.close()
        if os.name != "nt":
            Path("/dev/shm", name).unlink()


@contextmanager
def ttag_filler(light, faults, capacity=51_200):
    """Fill a ring, 50 ms late, for as long as it has a reader. Yield its name, and its first words."""
    capacity, is_over = 10 if "lost" in faults else capacity, threading.Event()
    with ttag_memory(capacity) as (name, memory):
        words, tick_s = memory[:448].view(np.uint64), 78.125e-12
        words[0], memory[32:40].view(float)[0], memory[352] = capacity, tick_s, 15
        words[1] = words[3] = 3 * capacity - 5  # It is about to come round again.
        ring_of_times, ring_of_channels = memory[448:][: 8 * capacity].view(np.uint64), memory[448 + 8 * capacity :]

        def fill(began, made_s=0):
            while not is_over.wait(0.01):
                now_s = (time.perf_counter() - began) * (50 if "stale" in faults else 1) - 0.05
                if words[40] and now_s > made_s:
                    times, channels = light.tags(now_s - made_s)
                    places = (int(words[1]) + np.arange(len(times))) % capacity
                    words[3] += len(times)
                    ring_of_times[places], ring_of_channels[places] = (times / 1e12 + made_s) / tick_s, channels
                    words[1] = words[3]
                made_s = max(now_s, 0)

        (filler := threading.Thread(target=fill, args=[time.perf_counter()])).start()
        try:
            yield name, words
        finally:
            is_over.set()
            filler.join()


class Ximc:
    """libximc with one stage, whose switch lies 1,234 steps from where it was switched on."""

    def __init__(self):
        self.at, self.zero, self.flags, self.command, self.written = 0, 0, 0, 0, []

    def Axis(self, uri):
        return self

    def open_device(self):
        pass

    close_device = command_sstp = open_device

    def get_serial_number(self):
        return 7

    def get_feedback_settings(self):
        return SimpleNamespace(FeedbackType=5, IPS=0, CountsPerTurn=4000)

    def get_engine_settings(self):
        return SimpleNamespace(MicrostepMode=9, NomSpeed=5000)

    def get_move_settings(self):
        return SimpleNamespace(MoveFlags=0)

    def set_move_settings(self, settings):
        self.written.append(settings)

    def get_status(self):
        steps, microsteps = divmod(round(256 * (self.at - self.zero)), 256)
        return SimpleNamespace(MvCmdSts=self.command, Flags=self.flags, CurPosition=steps, uCurPosition=microsteps)

    def command_move(self, steps, microsteps):
        self.at, self.command = self.zero + steps + microsteps / 256, 1

    def command_home(self):
        if not self.flags & 0x40:
            self.at, self.flags, self.command = 1234, 0x20, 6

    def command_zero(self):
        self.zero = self.at

    def command_stop(self):
        self.flags &= ~0x40
