import copy
import shutil
from contextlib import chdir
from functools import cache

import pytest
from otherbench import ACROSS, OtherBench

import labctl


@pytest.fixture(scope="session")
def _calibrations(tmp_path_factory):
    @cache
    def calibrated(detectors):
        bench = OtherBench.in_daily_use(detectors, pairs=ACROSS if detectors == 4 else ("A-B",))
        with chdir(folder := tmp_path_factory.mktemp("daily")):
            labctl.calibrate(bench=bench.plug_in(), out="cal.yaml", report=False)
        return bench, folder / "cal.yaml"

    return calibrated


@pytest.fixture
def daily(_calibrations):
    """Plug in a bench in daily use with two or four detectors, as other.yaml, with its calibration as cal.yaml."""

    def fresh(detectors):
        bench, calibration = _calibrations(detectors)
        shutil.copy(calibration, "cal.yaml")
        (bench := copy.deepcopy(bench)).plug_in()
        return bench

    return fresh
