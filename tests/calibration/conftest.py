import pickle
from datetime import UTC, datetime, timedelta
from pathlib import Path
from types import SimpleNamespace

import pytest
from otherbench import ACROSS, LAB, OtherBench

import labctl
from labctl.bench.clock import RealClock


@pytest.fixture
def bench_time(monkeypatch):
    """Stamp points with the other bench's own time. The PC's would make each fit depend on how busy it is."""
    start, clock = datetime(2027, 3, 1, tzinfo=UTC), SimpleNamespace(speed=1)
    monkeypatch.setattr(RealClock, "now", lambda _: start + timedelta(seconds=clock.speed * LAB["bench"].time_s))
    return clock


@pytest.fixture
def daily(shared, bench_time):
    """Plug in a bench in daily use with two or four detectors, as other.yaml, with its calibration as cal.yaml."""

    def calibrated(detectors):
        bench = OtherBench.in_daily_use(detectors, pairs=ACROSS if detectors == 4 else ("A-B",))
        calibration = labctl.calibrate(bench=bench.plug_in(), out="cal.yaml", report=False)
        return pickle.dumps((bench, calibration.to_yaml()))

    def fresh(detectors):
        bench, calibration = pickle.loads(shared(f"daily{detectors}", lambda: calibrated(detectors)))
        Path("cal.yaml").write_text(calibration, encoding="utf-8")
        bench.plug_in()
        return bench

    return fresh
