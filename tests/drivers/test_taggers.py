import inspect
import sys
import threading
from contextlib import contextmanager
from itertools import combinations
from pathlib import Path

import numpy as np
import pytest
import standins
from helpers import PREPARERS, STATE, bench_like, opened, points_in

import labctl
from labctl.calibration.timing import find_peak
from labctl.drivers.pairs import PairFinder
from labctl.drivers.picoquant import T2Decoder

KEYS = {
    "swabian": {"driver": "swabian", "serial": "X1"},
    "MH": {"driver": "picoquant", "model": "MultiHarp"},
    "HH": {"driver": "picoquant", "model": "HydraHarp"},
    "PH": {"driver": "picoquant", "model": "PicoHarp300", "second_a": None, "second_b": None},
    "ttag": {"driver": "ttag", "latency_s": 0.07},
}


@pytest.fixture
def tagger(monkeypatch):
    @contextmanager
    def connect(name, cables_ns=(0, 0, 0, 0), faults=(), **keys):
        light = standins.Light((1, 2, 3, 4) if name == "swabian" else (1, 0, 3, 2), cables_ns)
        monkeypatch.setitem(sys.modules, "Swabian.TimeTagger", None)  # as with the vendor's installer
        monkeypatch.setitem(sys.modules, "TimeTagger", standins.swabian(light, faults))
        monkeypatch.setitem(sys.modules, "ttag", standins.ttag(light, faults))
        monkeypatch.setattr("labctl.drivers.picoquant.CDLL", lambda path: standins.Harp(name, light, faults))
        a, b, a2, b2 = light.channels.tolist()
        counter = {"channels": [a, b], "second_a": a2, "second_b": b2, "window_ns": 1} | KEYS[name] | keys
        with opened(bench_like("teaching", "b.yaml", devices={"counter": counter}), "counter") as station:
            yield station, light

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
    ("name", "fault"), [("swabian", "lost"), ("swabian", "hung"), ("MH", "lost"), ("PH", "lost"), ("ttag", "lost")]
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
    ("name", "advice"), [("swabian", "pip install Swabian"), ("ttag", "PYTHONPATH"), ("MH", "Install PicoQuant")]
)
def test_a_missing_library_says_how_to_get_it(monkeypatch, name, advice):
    for module in ("Swabian.TimeTagger", "TimeTagger", "ttag"):
        monkeypatch.setitem(sys.modules, module, None)
    keys = KEYS[name] | ({"library": "./absent"} if name == "MH" else {})
    with (
        pytest.raises(labctl.DeviceError, match=advice),
        opened(bench_like("teaching", "b.yaml", devices={"counter": keys}), "counter"),
    ):
        pass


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
    used, delays, reach = [3, 0, 1, 4], rng.integers(-40, 40, 4).tolist(), int(rng.integers(0, 25))
    finder = PairFinder(used, delays, reach, bin_width=1, disorder=8)
    for piece in np.split(np.arange(400), np.sort(rng.integers(0, 400, 10 * seed))):
        finder.add(times[piece], channels[piece])
    own = [times[channels == channel] + delay for channel, delay in zip(used, delays, strict=True)]
    assert finder.singles == [len(each) for each in own]
    for first, second in combinations(range(4), 2):
        later = np.subtract.outer(own[second], own[first])
        assert finder.histogram(first, second).tolist() == [(later == n).sum() for n in range(-reach, reach + 1)]


@pytest.mark.parametrize(
    ("kind", "code"), [("PH", 0x00010203), ("HH1", 0x00010204), ("HH", 0x01010204), ("MH", 0x00010207)]
)
def test_t2_records_decode_as_ptufile_decodes_them(kind, code):
    ptufile, rng = pytest.importorskip("ptufile"), np.random.default_rng(code)
    ticks, channels = np.sort(rng.integers(0, 2**34, 300)), rng.integers(0, 2 if kind == "PH" else 9, 300)
    records, decoder = standins.t2_records(kind, ticks, channels), T2Decoder(kind)
    times, found = map(np.concatenate, zip(*map(decoder.decode, np.array_split(records, 37)), strict=True))
    theirs = np.zeros(len(records), ptufile.T2_RECORD_DTYPE)
    pytest.importorskip("ptufile._ptufile").decode_t2_records(theirs, records, code)
    assert times.tolist() == theirs["time"][theirs["channel"] >= 0].tolist() == ticks.tolist()
    assert found.tolist() == channels.tolist()  # ptufile merges the sync with the first input.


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
