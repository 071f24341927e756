"""Each report opens with its answer, and its numbers are those of the journal or of the simulator."""

import html
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import yaml
from helpers import KET, PREPARERS, ROOT, STATE, bench_like, points_in

import labctl
from labctl.records.calibrationfile import load_calibration
from labctl.records.calibrationpart import Check, Value
from labctl.views.calibrationvalues import readings
from labctl.views.calibrationwords import calibration_verdict, flaw_in_words, flaws

QUICK = {"simulate": True, "seed": 1, "report": False}
STORED = ROOT / "tests" / "data"


def page_of(folder):
    return labctl.report(folder, out="page.html").read_text(encoding="utf-8")


def opening(page):
    """Return the class and the words of what comes first, after the title and the mark of simulated data."""
    kind, words = re.search(r'</h1>\s*(?:<p class="caution">[^<]*</p>)?\s*<p class="(\w+)">(.*?)</p>', page).groups()
    return kind, html.unescape(words)


def rows_of(page):
    rows = re.findall(r"<tr>(.*?)</tr>", page)
    return [[html.unescape(cell) for cell in re.findall(r"<t[hd][^>]*>(.*?)</t[hd]>", row)] for row in rows]


def ket_of(analyser):
    """An ellipse along H, with R = H − iV at χ = +45°, turned by the angle."""
    angle, chi = np.radians([analyser.angle_deg, analyser.ellipticity_deg])
    return np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]) @ [
        np.cos(chi),
        -1j * np.sin(chi),
    ]


def test_a_bell_test_tabulates_the_journals_counts_and_their_correlations():
    found = labctl.chsh(state="Phi+", mix=0.1, **QUICK)
    page, counted = page_of(found.folder), {p["step"]: p for p in points_in(found.folder / "journal.jsonl")}
    counts = np.array([[counted[f"{n}.{k}"]["outcomes"][0]["coincidences"] for k in range(4)] for n in range(4)])
    rows = rows_of(page)
    assert opening(page) == ("good", found.finding) and "χ" not in page
    assert [int(row[4]) for row in rows[7:23]] == counts.ravel().tolist()
    for each, row, four in zip(found.correlations, rows[1:5], counts, strict=True):
        value = four @ [1, -1, -1, 1] / four.sum()
        error = np.sqrt((1 - value**2) / four.sum())
        assert (each.value, each.error) == pytest.approx((value, error)) and row[3] == f"{value:.3f} ± {error:.3f}"
        a_deg, b_deg = (float(cell.removesuffix("°")) for cell in row[1:3])
        assert each.expected == pytest.approx(np.cos(2 * np.radians(a_deg - b_deg)))


def test_elliptical_settings_and_four_detectors_give_the_counts_that_their_angles_say():
    found = labctl.chsh(bench="dual", state=STATE, dwell=200, **QUICK)
    for each in found.counts:
        total = sum(each.coincidences.values())
        chance = abs(np.vdot(np.kron(ket_of(each.a), ket_of(each.b)), KET)) ** 2
        assert each.coincidences["A-B"] / total == pytest.approx(chance, abs=0.01)
    assert (found.counts[0].a, found.counts[-4].b) == (found.angles["a"], found.angles["b′"])
    rows = rows_of(page_of(found.folder))
    assert rows[6][4:8] == ["A-B", "A-B2", "A2-B", "A2-B2"] and "χ" in rows[7][1]


def test_an_unfinished_bell_test_shows_what_it_has():
    page = page_of(shutil.copytree(STORED / "version1-routines/runs/0002", Path("run")))
    rows, counted = rows_of(page), [p["outcomes"][0]["coincidences"] for p in points_in("run/journal.jsonl")]
    assert opening(page) == ("warning", "There is no S yet, with 5 of the 16 settings counted.")
    assert [row[3] == "not measured" for row in rows[1:6]] == [False, True, True, True, True]
    assert sorted(int(row[4]) for row in rows[7:12]) == sorted(counted) and "style=" not in page


@pytest.mark.parametrize(
    ("arguments", "keys", "words"),
    [
        (("delay", 1.8, 2.2), {"state": "Psi+"}, ["Bell mode", "deepest dip for Psi+"]),
        (("hwp_a", -45, 45), {"at": "hd"}, ["projector HD", "°."]),
        (("pump", 0, 45), {"sequence": "jkmw", "target": "Phi+", "points": 3}, ["22.5°", "jkmw", "fidelity to Phi+"]),
    ],
)
def test_a_sweep_names_what_it_measured(arguments, keys, words):
    from matplotlib.figure import Figure

    found = labctl.sweep(*arguments, **keys, **QUICK)
    found.draw(figure := Figure())
    assert all(each in found.finding for each in words) and figure.axes[0].get_title("left") in found.finding
    assert found.caption == figure.axes[0].get_title("left")


def test_a_scan_opens_with_its_fidelity():
    found = labctl.run("jkmw", state="Phi+", mix=0.2, **QUICK)
    fidelity, error = map(
        float, re.match(r"The fidelity to Phi\+ is (\S+) ± (\S+),", opening(page_of(found.folder))[1]).groups()
    )
    assert fidelity == pytest.approx(0.85, abs=4 * error)


def test_a_calibration_names_the_simulators_flaws_in_its_units():
    planted = {"flaws": {"hwp_b": {"zero_error": -3, "wedge": 0.06, "wedge_deg": 130}}, "dead_time_ns": 0}
    bench = bench_like("ideal", "b.yaml", (*PREPARERS, "splitter", "output", "delay"), simulation=planted)
    found = labctl.calibrate("plates", bench=bench, out="cal.yaml", **QUICK)
    page, verdict = page_of("cal-0001"), calibration_verdict(found)
    assert opening(page) == ("good", verdict) and "predicted the 12 settings" in verdict
    assert float(re.search(r"half-wave plate B's zero is off by (\S+)°", verdict)[1]) == pytest.approx(3, abs=0.5)
    assert float(re.search(r"half-wave plate B's wedge is (\S+)%", verdict)[1]) == pytest.approx(6, abs=1.5)
    rows = rows_of(page.partition("<details>")[0])
    assert [row[3] for row in rows if row[1] == "retardance"] == ["0.25 waves", "0.5 waves"] * 2
    absent = [row[2] for row in rows if row[1] in ("dead time", "polarization leak")]
    assert len(absent) == 4 and all(re.fullmatch(r"none seen \(under [\d.]+( ns|%)\)", text) for text in absent)
    assert "zero_deg" not in str(rows) and "hwp_b.zero_deg" in page


def changed(calibration, part, **changes):
    parts = calibration.parts | {part: calibration.parts[part].model_copy(update=changes)}
    return calibration.model_copy(update={"parts": parts})


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [(-20, 100, "none seen (under 200 ns)"), (-90, 10, "none seen (under 20 ns)"), (50, 4, "50.0 ± 4.0 ns")],
)
def test_a_dead_time_is_never_negative(value, error, text):
    values = {"detector_a.dead_time_ns": Value(value=value, error=error)}
    found = readings(changed(load_calibration(STORED / "version4/cal.yaml"), "rates", values=values))
    assert [each.measured() for each in found if each.key in values] == [text]


def test_the_backlash_of_a_mount_and_of_the_delay_keep_their_own_units():
    values = {"hwp_a.slack_deg": Value(value=0.4, error=0.05), "delay.slack_mm": Value(value=0.02, error=0.001)}
    found = readings(changed(load_calibration(STORED / "version4/cal.yaml"), "rates", values=values))
    assert [flaw_in_words(kind) for kind in flaws([each for each in found if each.key in values])] == [
        "the delay stage's further backlash is 20 µm",
        "half-wave plate A's further backlash is 0.4°",
    ]


def test_a_stored_calibration_is_judged_against_its_bench_and_by_its_check():
    calibration = load_calibration(STORED / "version4/cal.yaml")
    truth = yaml.safe_load((STORED / "version4/bench.yaml").read_text(encoding="utf-8"))["simulation"]
    verdict = calibration_verdict(calibration)
    assert float(re.search(r"phase is (\S+)°", verdict)[1]) == pytest.approx(truth["splitter_phase_deg"], abs=3)
    assert float(re.search(r"off by (\S+) mm", verdict)[1]) == pytest.approx(truth["dip_error_mm"], abs=0.004)
    missed = Check(settings=12, deviance=90, dof=12, p_value=1e-9, passed=False)
    doubtful = calibration_verdict(changed(calibration, "rates", check=missed))
    assert doubtful.startswith("The calibration is doubtful: it did not predict") and "labctl commission" in doubtful
    assert [len(re.findall(r"\.( |$)", text)) for text in (verdict, doubtful)] == [3, 3]


def test_a_timing_alone_and_a_failure_say_so():
    found = labctl.calibrate("timing", bench="tagger", out="timing.yaml", **QUICK)
    assert opening(page_of("timing-0001"))[1] == calibration_verdict(found)
    assert re.match(r"Only the timing .* ns for detector B.* labctl calibrate plates", calibration_verdict(found))
    with pytest.raises(labctl.LabctlError):
        bench = bench_like("ideal", "b.yaml", simulation={"dip_error_mm": 5})
        labctl.calibrate("dip", bench=bench, out="lost.yaml", **QUICK)
    kind, words = opening(page_of("lost-0001"))
    assert kind == "warning" and words.startswith("The calibration of the dip failed") and "Nothing was" in words


def test_a_calibration_of_the_first_format_gets_what_was_stated_from_its_bench():
    page = page_of(shutil.copytree(STORED / "version1/calibrations/0001", Path("run")))
    assert opening(page)[1].startswith("The calibration of the dip fits its counts, but no settings were held out")
    assert ["", "width (FWHM)", "81.4 ± 1.3 µm", "80 µm", ""] in rows_of(page)


def test_the_verdict_needs_no_matplotlib():
    code = "import sys, labctl.views.calibrationwords; sys.exit('matplotlib' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
