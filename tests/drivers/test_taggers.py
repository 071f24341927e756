import ctypes
import inspect
import os
import sys
import threading
from contextlib import ExitStack, contextmanager
from itertools import combinations
from pathlib import Path

import numpy as np
import pytest
import standins
from helpers import PREPARERS, STATE, bench_like, opened, points_in

import labctl
from labctl.calibration.timing import find_peak
from labctl.drivers import ttagbuffer
from labctl.drivers.pairs import PairFinder
from labctl.drivers.picoquant import T2Decoder

KEYS = {
    "swabian": {"driver": "swabian", "serial": "X1"},
    "shared": {"driver": "swabian", "server": "a stand-in"},
    "MH": {"driver": "picoquant", "model": "MultiHarp"},
    "HH": {"driver": "picoquant", "model": "HydraHarp"},
    "PH": {"driver": "picoquant", "model": "PicoHarp300", "second_a": None, "second_b": None},
    "ttag": {"driver": "ttag", "latency_s": 0.07},
}


@pytest.fixture
def tagger(monkeypatch):
    @contextmanager
    def connect(name, cables_ns=(0, 0, 0, 0), faults=(), inputs=None, **keys):
        light = standins.Light(inputs or ((1, 2, 3, 4) if name in ("swabian", "shared") else (1, 0, 3, 2)), cables_ns)
        monkeypatch.setitem(sys.modules, "Swabian.TimeTagger", None)  # as with the vendor's installer
        monkeypatch.setitem(sys.modules, "TimeTagger", standins.swabian(light, faults))
        monkeypatch.setattr("labctl.drivers.picoquant.CDLL", lambda path: standins.Harp(name, light, faults))
        a, b, a2, b2 = light.channels.tolist()
        counter = {"channels": [a, b], "second_a": a2, "second_b": b2, "window_ns": 1} | KEYS[name] | keys
        with ExitStack() as stack:
            if name == "ttag":
                own_name, light.words = stack.enter_context(standins.ttag_filler(light, faults))
                monkeypatch.setattr(ttagbuffer, "NAME", own_name)
            bench = bench_like("teaching", "b.yaml", devices={"counter": counter})
            yield stack.enter_context(opened(bench, "counter")), light

    return connect


@pytest.mark.parametrize("name", KEYS)
def test_a_tagger_counts_its_pairs_and_no_earlier_light(tagger, name):
    with tagger(name, cables_ns=(0, 30, 0, 0), delays_ns={"B": -30}) as (station, light):
        reading = station.count(0.2)
        shares = {"A-B": 0.48, "A-B2": 0.32, "A2-B": 0.12, "A2-B2": 0.08, "A-A2": 0, "B-B2": 0}
        for outcome in reading.outcomes:
            assert outcome.coincidences == pytest.approx(2e4 * shares[outcome.pair], rel=0.1, abs=20)
        assert (reading.seconds, reading.singles_a, reading.singles_b) == pytest.approx((0.2, 2e4, 1.6e4), rel=0.04)
        light.pair_hz = 0
        assert station.count(0.1).coincidences < 5


@pytest.mark.parametrize("name", ["swabian", "MH", "ttag"])
def test_stop_ends_a_taggers_dwell(tagger, name):
    with tagger(name) as (station, light):
        light.pair_hz = 1000
        threading.Timer(0.2, station.rig.halt.set).start()
        with pytest.raises(labctl.Interrupted):
            station.count(20)
        station.rig.halt.clear()
        light.pair_hz = 0
        assert station.count(0.1).coincidences < 5


@pytest.mark.parametrize("name", ["swabian", "MH"])
def test_accidentals_fill_the_stated_full_width(tagger, name):
    with tagger(name, window_ns=5000) as (station, light):
        light.pair_hz = 0
        reading = station.count(0.3)
        expected = reading.singles_a * reading.singles_b * station.bench.window_ns * 1e-9 / 0.3
        assert reading.coincidences == pytest.approx(expected, rel=0.12)


@pytest.mark.parametrize("name", ["swabian", "HH", "ttag"])
def test_histograms_show_the_cables(tagger, name):
    with tagger(name, cables_ns=(5, 42.3, 100, -8)) as (station, _):
        peaks = [find_peak(each) for each in station.histograms(0.1, ["A-B", "A-B2", "A2-B"], 500, 0.05).values()]
    assert [peak.centre_ns for peak in peaks] == pytest.approx([37.3, -13, -57.7], abs=0.04)
    assert [peak.sigma_ns for peak in peaks] == pytest.approx([0.15 * 2**0.5] * 3, rel=0.15)


@pytest.mark.parametrize(
    ("name", "fault"),
    [("swabian", "lost"), ("shared", "lost"), ("swabian", "hung"), ("MH", "lost"), ("PH", "lost"), ("ttag", "lost")],
)
def test_a_spoilt_gate_says_so(tagger, name, fault):
    with tagger(name, faults=[fault]) as (station, _), pytest.raises(labctl.DeviceError, match=r"spoilt|did not end"):
        station.count(0.1)


@pytest.mark.parametrize("name", ["swabian", "MH", "ttag"])
def test_a_gate_that_ends_too_soon_is_spoilt(tagger, name):
    with tagger(name, faults=["stale"]) as (station, light), pytest.raises(labctl.DeviceError, match="spoilt"):
        light.pair_hz, light.dark_hz = 0, 50
        station.count(1 if name == "swabian" else 20)


@pytest.mark.parametrize(
    ("name", "advice"),
    [("swabian", "pip install Swabian"), ("ttag", "Start the program that fills it"), ("MH", "Install PicoQuant")],
)
def test_a_missing_library_says_how_to_get_it(monkeypatch, name, advice):
    for module in ("Swabian.TimeTagger", "TimeTagger"):
        monkeypatch.setitem(sys.modules, module, None)
    monkeypatch.setattr(ttagbuffer, "NAME", "labctl-absent")
    keys = KEYS[name] | ({"library": "./absent"} if name == "MH" else {})
    with (
        pytest.raises(labctl.DeviceError, match=advice),
        opened(bench_like("teaching", "b.yaml", devices={"counter": keys}), "counter"),
    ):
        pass


@pytest.mark.parametrize(("name", "version"), [("MH", "3.1"), ("MH", "3.0"), ("HH", "3.0")])
def test_a_lasers_sync_on_an_unused_input_does_not_flood_the_buffer(tagger, name, version):
    with tagger(name, faults=["laser", version], inputs=(1, 2, 3, 4)) as (station, _):
        assert station.count(0.1).coincidences == pytest.approx(4800, rel=0.1)


def test_a_library_that_cannot_work_is_refused(tagger):
    with pytest.raises(labctl.DeviceError, match=r"version 1\.2, and labctl needs 3\.0"), tagger("HH", faults=["1.2"]):
        pass


@pytest.mark.parametrize(
    ("name", "volts", "message"),
    [
        ("MH", 1.5, r"b.yaml:\d+: devices.counter.thresholds_v: a MultiHarp takes -1.2 to 1.2 V, not 1.5"),
        ("HH", 0.1, "negative pulses only"),
        ("PH", -0.9, "takes -0.8 to 0 V"),
        ("swabian", 1.5, "triggers at 1.00 V, and not at 1.5 V"),
        ("shared", 0.5, "triggers at 0.30 V, and not at 0.5 V.*leave out thresholds_v"),
    ],
)
def test_a_level_that_would_not_be_used_is_refused(tagger, name, volts, message):
    with pytest.raises(labctl.LabctlError, match=message), tagger(name, thresholds_v=volts):
        pass


def test_a_released_run_opens_although_its_level_is_now_refused():
    counter = {"driver": "picoquant", "model": "HydraHarp", "thresholds_v": -0.1}
    bench = bench_like("teaching", "b.yaml", devices={"counter": counter})
    taken = labctl.run("jkmw", bench=bench, simulate=True, state=STATE, out="run", report=False)
    Path("run/devices.json").unlink()  # Format version 1 has none.
    Path("run/bench.yaml").write_text(Path("run/bench.yaml").read_text().replace("-0.1", "0.1"))
    assert labctl.reconstruct("run").fidelity == pytest.approx(taken.fidelity, abs=1e-6)


def test_a_ttag_buffer_runs_only_while_it_is_read(tagger):
    with tagger("ttag") as (station, light):
        assert light.words[40] == 1
        ring = station.devices["counter"]._buffer
        with pytest.raises(labctl.DeviceError, match="written over"):
            ring.copy(ring.written - 51_201, ring.written)
        station.disconnect(["counter"])
        assert light.words[40] == 0
        light.words[5] = 16 << 32  # where a library without the flaw in its pointers would keep its channels
        with pytest.raises(labctl.DeviceError, match="not laid out"):
            station.connect(["counter"])


@pytest.mark.skipif("LABCTL_LIBTTAG" not in os.environ, reason="It needs the path of a libTTag in LABCTL_LIBTTAG.")
def test_a_buffer_that_libttag_itself_fills(monkeypatch):
    library, light, is_over = ctypes.CDLL(os.environ["LABCTL_LIBTTAG"]), standins.Light((0, 1, 2, 3)), threading.Event()
    library.tt_rawcreate.restype, name = ctypes.c_void_p, f"labctl{os.getpid()}"
    buffer = ctypes.c_void_p(library.tt_rawcreate(f"{'/' * (os.name != 'nt')}{name}".encode(), ctypes.c_uint64(51_200)))
    library.tt_setresolution(buffer, ctypes.c_double(1e-12))
    library.tt_setchannels(buffer, 16)
    monkeypatch.setattr(ttagbuffer, "NAME", name)

    def fill(made_ps=0):
        while not is_over.wait(0.02):
            if library.tt_running(buffer):
                times, channels = light.tags(0.02)
                times, channels, made_ps = times + made_ps, channels.astype(np.uint8), made_ps + 2 * 10**10
                library.tt_addarray(buffer, channels.ctypes, times.ctypes, ctypes.c_uint64(len(times)))

    (filler := threading.Thread(target=fill)).start()
    try:
        counter = {"driver": "ttag", "channels": [0, 1], "window_ns": 1, "latency_s": 0.1}
        with opened(bench_like("teaching", "b.yaml", devices={"counter": counter}), "counter") as station:
            reading = station.count(1)  # The ring comes round five times.
        assert (reading.coincidences, reading.singles_a, reading.singles_b) == pytest.approx((48e3, 1e5, 8e4), rel=0.02)
        assert library.tt_running(buffer) == 0
    finally:
        is_over.set()
        filler.join()
        library.tt_close(buffer)


def test_the_stand_in_has_the_real_wrappers_names_and_signatures():
    real = pytest.importorskip("Swabian.TimeTagger")
    for name, ours in vars(standins.swabian(None, ())).items():
        theirs = getattr(real, name)
        for method in dir(ours) if inspect.isclass(ours) else ():
            if not method.startswith("_"):
                names = [list(inspect.signature(getattr(each, method)).parameters) for each in (ours, theirs)]
                assert names[0] == names[1], method


@pytest.mark.parametrize("seed", range(12))
def test_the_finder_agrees_with_brute_force_however_the_tags_are_cut(seed):
    rng = np.random.default_rng(seed)
    times, channels = np.sort(rng.integers(0, 3000, 400)) + 2**50, rng.integers(0, 5, 400).astype(np.uint8)
    times += rng.integers(0, 9, 400) * (seed % 2)
    used, delays, reach = [3, 0, 1, 4], (rng.integers(-40, 40, 4) * (seed % 3 > 0)).tolist(), int(rng.integers(0, 25))
    finder, gate = (PairFinder(used, delays, reach, bin_width=width, disorder=8) for width in (1, None))
    for piece in np.split(np.arange(400), np.sort(rng.integers(0, 400, 10 * seed))):
        finder.add(times[piece], channels[piece])
        gate.add(times[piece], channels[piece])
    own = [times[channels == channel] + delay for channel, delay in zip(used, delays, strict=True)]
    assert finder.singles == [len(each) for each in own]
    for first, second in combinations(range(4), 2):
        later = np.subtract.outer(own[second], own[first])
        assert finder.histogram(first, second).tolist() == [(later == n).sum() for n in range(-reach, reach + 1)]
        assert gate.histogram(first, second).tolist() == [(abs(later) <= reach).sum()]


@pytest.mark.parametrize(("kind", "code"), [("PH", 0x00010203), ("HH", 0x01010204), ("MH", 0x00010207)])
def test_t2_records_decode_as_ptufile_decodes_them(kind, code):
    ptufile, rng = pytest.importorskip("ptufile"), np.random.default_rng(code)
    ticks, channels = np.sort(rng.integers(0, 2**34, 300)), rng.integers(0, 2 if kind == "PH" else 9, 300)
    records, decoder = standins.t2_records(kind, ticks, channels), T2Decoder(kind, range(9))
    times, found = map(np.concatenate, zip(*map(decoder.decode, np.array_split(records, 37)), strict=True))
    theirs = np.zeros(len(records), ptufile.T2_RECORD_DTYPE)
    pytest.importorskip("ptufile._ptufile").decode_t2_records(theirs, records, code)
    assert times.tolist() == theirs["time"][theirs["channel"] >= 0].tolist() == ticks.tolist()
    assert found.tolist() == channels.tolist()  # ptufile merges the sync with the first input.


@pytest.mark.parametrize(("kind", "used"), [("MH", [0, 3]), ("MH", [2, 1]), ("PH", [1])])
def test_unused_channels_are_dropped_without_losing_the_time(kind, used):
    rng = np.random.default_rng(2)
    ticks, channels = np.sort(rng.integers(0, 2**34, 300)), rng.integers(0, 2 if kind == "PH" else 5, 300)
    times, found = T2Decoder(kind, used).decode(standins.t2_records(kind, ticks, channels))
    is_used = np.isin(channels, used)
    assert (times.tolist(), found.tolist()) == (ticks[is_used].tolist(), channels[is_used].tolist())


def test_a_full_calibration_finds_the_delays_first_and_runs_use_them():
    cables = {"A": 3, "B": 47.5, "A2": -120, "B2": 11.25}
    without = ("splitter", "output", "delay", *PREPARERS)
    bench = bench_like("tagger", "b.yaml", without, simulation={"cables_ns": cables, "dark_hz": 2e4})
    found = labctl.calibrate(bench=bench, simulate=True, seed=1, out="c.yaml")
    assert list(found.parts)[:2] == ["timing", "plates"]
    assert [found.values[f"detector_{name}.delay_ns"] for name in ("b", "a2", "b2")] == pytest.approx(
        [-44.5, 123, -8.25], abs=0.03
    )
    assert found.values["suggested_window_ns"] == pytest.approx(0.7, abs=0.1)
    timed = [point for point in points_in("c-0001/journal.jsonl") if point["purpose"] == "timing"]
    assert len(timed) == 6 and all(point["histograms"].keys() == {"A-B", "A-B2", "A2-B"} for point in timed)
    assert "<h2>Timing" in Path("c-0001/report.html").read_text(encoding="utf-8")
    result = labctl.run("standard", bench=bench, simulate=True, state=STATE, calibration="c.yaml", seed=1, report=False)
    assert result.fidelity > 0.99


def test_timing_says_when_it_cannot_be_measured():
    with pytest.raises(labctl.InputError, match="not a time tagger"):
        labctl.calibrate("timing", bench="thorlabs", simulate=True)
    bench = bench_like("tagger", "b.yaml", simulation={"cables_ns": {"B2": 900}, "dark_hz": 1e5})
    with pytest.raises(labctl.LabctlError, match="no peak for A-B2 "):
        labctl.calibrate("timing", bench=bench, simulate=True, seed=1, report=False)
