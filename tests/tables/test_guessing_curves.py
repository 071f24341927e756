"""The counts judge what the table of a Bell test, of fringes or of a dip leaves open."""

import re
from pathlib import Path

import numpy as np
import pytest
from helpers import distance
from labfiles import COUNTS, EXPECTED, HARD, STEADY, curve, read, refusal
from labtables import ALL_36, save_table

import labctl


def test_the_hard_bell_tests_fringes_and_dip():
    for name in ("chsh.csv", "chsh-kit.txt"):
        assert labctl.analyse(HARD / name, report=False).s == pytest.approx(2.60, abs=0.005)
    assert labctl.analyse(HARD / "fringes.csv", report=False).visibility == pytest.approx(
        {"H": 0.92, "D": 0.92}, abs=0.01
    )
    dip = labctl.analyse(HARD / "dip.csv", report=False).fit
    assert (dip.visibility, dip.centre, dip.fwhm) == pytest.approx((0.95, 5.0, 0.6), abs=0.005)


ANGLES = np.arange(0, 181, 10)
WAVE = np.cos(np.radians(2 * (ANGLES - 20)))
BELL_A, BELL_B = (each.ravel() for each in np.meshgrid([0, 45, 90, 135], [22.5, 67.5, 112.5, 157.5]))
BELL_RATES = 500 * (1 + 0.9 * np.cos(np.radians(2 * (BELL_A - BELL_B))))


def test_a_dwell_that_mimics_a_state_is_shown_by_the_singles_or_else_refused():
    seconds = np.where(BELL_RATES < 500, 15, 10)
    columns = {"a": BELL_A, "b": BELL_B, "Dauer": seconds, "N": (BELL_RATES * seconds).round()}
    assert "--column seconds=Dauer" in refusal(save_table("bell.csv", columns, columns.values()))
    singles = np.random.default_rng(0).poisson(40_000 * seconds)
    assert curve(**columns, det=singles).s == pytest.approx(0.9 * 8**0.5, abs=1e-3)


def test_rates_beside_a_dwell_are_not_divided_by_it():
    result = curve(a=BELL_A, b=BELL_B, time=np.where(BELL_RATES < 500, 30, 10), coinc=(10 * BELL_RATES).round())
    assert result.s == pytest.approx(0.9 * 8**0.5, abs=1e-3) and "seconds=none" in result.warnings[0]


def test_a_bell_test_with_a_count_missing_is_not_taken_for_fringes():
    assert "no count at the polarizations (0°, 22.5°)" in refusal(
        save_table("bell.csv", "abN", [BELL_A, BELL_B, ["", *BELL_RATES[1:].round()]])
    )


def test_a_curves_efficiency_is_used():
    efficiency = np.linspace(0.5, 1, len(ANGLES))
    result = curve(angle=ANGLES, counts=(1e5 * efficiency * (1 + 0.8 * WAVE)).round(), efficiency=efficiency)
    assert result.visibility["fixed"] == pytest.approx(0.8, abs=1e-3) and not result.warnings


def test_a_position_may_be_an_angle():
    assert curve(Position=ANGLES, N=(1e4 * (1 + 0.9 * WAVE)).round()).visibility == pytest.approx(
        {"fixed": 0.9}, abs=1e-3
    )


def test_polarized_singles_do_not_pass_unremarked_beside_a_rate_or_a_very_few_counts():
    singles = np.random.default_rng(0).poisson(4e4 * (1 + 0.6 * WAVE))
    rate = curve(angle=ANGLES, det=singles, both=(120 * (1 + 0.95 * WAVE)).round(1))
    assert rate.visibility["fixed"] == pytest.approx(0.95, abs=0.01)
    assert "'both'" in curve(angle=ANGLES, det=singles, both=(2 * (1 + 0.9 * WAVE)).round().astype(int)).warnings[0]
    assert "no settings" in refusal(save_table("singles.csv", ["angle", "singles1"], [ANGLES, singles]))


def test_curves_side_by_side_keep_their_own_settings():
    x = np.linspace(0, 200, 41)
    first, second = ((4000 * (1 - depth * 0.5 ** ((x - 100) ** 2 / 400))).round() for depth in (0.9, 0.6))
    said = refusal(save_table("dips.csv", ["pos1", "cc1", "pos2", "cc2"], [x, first, x + 10, second]))
    assert re.findall(r"position=(\S+) --column counts=(\S+)", said) == [("pos1", "cc1"), ("pos2", "cc2")]


def test_two_measurements_that_a_column_names_are_not_added_up():
    rates = [*BELL_RATES.round(), *(0.9 * BELL_RATES + 50).round()]
    path = save_table(
        "two.csv", ["state", "a", "b", "N"], [["good"] * 16 + ["bad"] * 16, [*BELL_A] * 2, [*BELL_B] * 2, rates]
    )
    assert "--by state" in refusal(path)
    counts = [*(1e4 * (1 + 0.9 * WAVE)).round(), *(1e4 * (1 + 0.5 * WAVE)).round()]
    assert "--by z" in refusal(
        save_table("two.csv", ["z", "angle", "N"], [[10] * 19 + [40] * 19, [*ANGLES] * 2, counts])
    )


@pytest.mark.parametrize(("line", "rate_hz"), [("Gate time: 250 ms", 4000), ("Total acquisition time: 20 s", 1000)])
def test_a_curve_takes_its_dwell_from_a_line_that_surely_gives_it(line, rate_hz):
    result = curve(above=f"# {line}\n", angle=ANGLES, counts=(1000 + 900 * WAVE).round())
    assert np.mean(result.curves[0].y[:-1]) == pytest.approx(rate_hz, rel=1e-3)


def test_a_short_heading_bars_its_column_from_no_role():
    seconds = np.tile([1, 2, 5, 2], 4)
    columns = {"ch1": BELL_A, "ch2": BELL_B, "A": seconds, "x": (BELL_RATES * seconds).round()}
    assert curve(**columns).s == pytest.approx(0.9 * 8**0.5, abs=0.01)
    halves = read(
        n=range(36), signal=[each[0] for each in ALL_36], herald=[each[1] for each in ALL_36], x=COUNTS.values()
    )
    for result in (halves, read(B=ALL_36, counts=COUNTS.values())):
        assert distance(result.rho, EXPECTED) < 1e-4


def test_a_fixed_polariser_beside_a_half_wave_plate():
    columns = {f"CC (α={a}°)": (1e4 * (1 + 0.9 * np.cos(np.radians(2 * (ANGLES - a))))).round() for a in (0, 45)}
    assert curve(**{"HWP angle": ANGLES / 2}, **columns).maximum_deg == pytest.approx({"H": 0, "D": 45}, abs=0.1)


def test_a_table_with_remarks_is_no_log_and_a_log_loses_no_line():
    result = read(projector=ALL_36, counts=np.add(list(COUNTS.values()), 500), acc=[500] * 36, note=["T=21 P=4"] * 36)
    assert distance(result.rho, EXPECTED) < 0.003
    lines = [
        f"angle = {a} deg, pairs = {1000 + 900 * w:.0f}" + " (low)" * bool(w < -0.5)
        for a, w in zip(ANGLES, WAVE, strict=True)
    ]
    Path("log.txt").write_text("\n".join(lines))
    assert len(labctl.analyse("log.txt", report=False).curves[0].x) == len(ANGLES)
    Path("log.txt").write_text("\n".join([*lines[:4], "angel = 40 deg, pairs = 12", *lines[5:]]))
    assert refusal("log.txt").startswith("log.txt:5: this line is not worded")


def two_fringes(fixed_deg, maxima_deg, visibilities):
    """Return columns of a fixed angle, a half-wave plate that turns, and the counts."""
    rates = [1 + v * np.cos(np.radians(2 * (ANGLES - at))) for at, v in zip(maxima_deg, visibilities, strict=True)]
    return np.repeat(fixed_deg, len(ANGLES)), np.tile(ANGLES / 2, 2), (1e4 * np.concatenate(rates)).round()


def test_a_fixed_angle_that_may_be_a_polarisers_or_a_plates_is_refused_unless_it_is_headed():
    columns = two_fringes([0, 45], [0, 45], [0.95, 0.6])
    assert "polariser_a=x --column hwp_b=y" in refusal(save_table("shallow.csv", "xyN", columns))
    headed = labctl.analyse(save_table("shallow.csv", ["Pol A", "HWP B", "N"], columns), report=False)
    assert headed.visibility == pytest.approx({"H": 0.95, "D": 0.6}, abs=1e-3)


def test_the_fringes_of_an_unequal_state_need_not_move_with_the_fixed_plate():
    columns = two_fringes([0, 22.5], [0, 15], [0.98, 0.98])
    assert labctl.analyse(save_table("t.csv", ["HWP 1", "HWP 2", "N"], columns), report=False).maximum_deg == (
        pytest.approx({"H": 0, "D": 15}, abs=0.1)
    )


def test_the_error_of_the_counts_is_neither_a_dwell_nor_accidentals():
    counts = (80 * (1 + 0.9 * WAVE)).round()
    result = curve(angle=ANGLES, counts=counts, dC=np.sqrt(counts).round(1))
    assert result.visibility["fixed"] == pytest.approx(0.9, abs=0.01) and not result.warnings


def test_a_few_counts_cast_doubt_on_the_largest_column_alone():
    few, wave = [9, 4, 1, 4, 2, 0, 0, 2, 0, 0, 0, 0, 1, 2, 4, 0, 2, 4, 4], (3000 * (1 + 0.3 * WAVE)).round()
    assert "'v', which is far smaller" in curve(angle=ANGLES, u=wave, v=few).warnings[0]
    assert not curve(angle=ANGLES, u=wave, v=few, w=STEADY[: len(few)]).warnings


def test_a_unit_that_had_to_be_assumed_is_a_warning_where_it_matters():
    def bell(**columns):
        return " ".join(curve(a=BELL_A, b=BELL_B, **columns).warnings)

    rates = {"time (s)": [10] * 16, "Coincidence rate (Hz)": (BELL_RATES + 30).round(1)}
    assert "add (Hz)" in bell(**rates, acc=[30] * 16) and not bell(**rates, **{"acc (Hz)": [30] * 16})
    counts = {"cc": (BELL_RATES + 50).round(), "s1": [1e5] * 16, "s2": [1e5] * 16}
    assert "Add (ms)" in bell(**counts, window=[5] * 16, exposure=[1000] * 16)
    assert not bell(**counts, window=[5] * 16, **{"exposure (ms)": [1000] * 16})
    assert "without accidentals may be wrong" in bell(**counts, window=[20] * 16, seconds=[1] * 16)
    assert not bell(**counts, window=[5] * 16, dwell_s=[300] * 16)
    assert not bell(**counts, window=[10] * 16, seconds=[1] * 16), "A net S of 2.828 is possible."
    assert not bell(**counts, window=[10.5] * 16, seconds=[1] * 16), "A net S of 2.857 is within its noise."
    singles = {"s1": [1e5] * 16, "s2": [1e5] * 16, "window": [3] * 16}
    assert "'s1' was taken as counts" in bell(**rates, **singles)
    assert "'s1' was taken as counts" in bell(**rates, **singles, **{"acc (Hz)": [0] * 16})
    assert not bell(**rates, **singles, **{"acc (Hz)": [30] * 16})


def test_only_a_plates_angles_are_taken_as_rounded():
    angles = np.array([0, 11, 34, 56, 79, 101, 124, 146])
    result = curve(polariser_b=angles, cc=(1e4 * (1 + 0.9 * np.cos(np.radians(2 * angles)))).round())
    assert result.curves[0].x == angles.tolist()


def test_a_trough_with_no_shoulders_is_doubted_and_a_narrow_dip_in_a_long_scan_is_not():
    volts = np.arange(45)
    assert "shoulders" in " ".join(curve(piezo=volts, cc=(1000 + 900 * np.cos(volts / 7)).round()).warnings)
    x = np.linspace(5, 20, 3001).round(3)
    counts = np.random.default_rng(1).poisson(100 - 88 * 0.5 ** ((x - 12.43) / 0.037) ** 2)
    result = curve(delay=x, cc=counts)
    assert result.fit.centre == pytest.approx(12.43, abs=0.005) and not result.warnings


@pytest.mark.parametrize("seed", range(4))
def test_a_triangular_dip_is_told_from_a_gaussian_one(seed):
    rng, x = np.random.default_rng(seed), np.linspace(-2, 2, 81).round(2)
    visibility, offset = rng.uniform(0.6, 0.95), (x - rng.uniform(-0.2, 0.2)) / 0.6
    triangle = curve(delay=x, cc=rng.poisson(2000 * np.interp(offset, [-1, 0, 1], [1, 1 - visibility, 1])))
    offered = re.search(r"triangle.* visibility of (\d\.\d+)", triangle.warnings[0])
    assert float(offered[1]) == pytest.approx(visibility, abs=0.02) and triangle.fit.visibility < visibility - 0.02
    assert not curve(delay=x, cc=rng.poisson(2000 * (1 - visibility * 0.5 ** (2 * offset) ** 2))).warnings


@pytest.mark.parametrize(("visibility", "flicker", "jitter"), [(0.6, 0.04, 0), (0.95, 0, 0.02), (0.6, 0, 0)])
def test_a_noisy_gaussian_dip_is_seldom_called_a_triangle(visibility, flicker, jitter):
    rng, x, alarms = np.random.default_rng(1), np.linspace(-2, 2, 21).round(2), 0
    for _ in range(30):
        offset = (x - rng.uniform(-0.2, 0.2) + rng.normal(0, jitter, 21)) / 0.6
        means = (5000 if flicker or jitter else 300) * (1 - visibility * 0.5 ** (2 * offset) ** 2)
        alarms += "triangle" in " ".join(curve(delay=x, cc=rng.poisson(means * rng.normal(1, flicker, 21))).warnings)
    assert alarms <= 1


def test_two_tables_side_by_side_are_both_shown():
    rates = np.random.default_rng(0).poisson([100 * BELL_RATES, 70 * BELL_RATES + 15000])
    said = refusal(save_table("bell.csv", "abN" * 2, [BELL_A, BELL_B, rates[0], BELL_A, BELL_B, rates[1]]))
    found = [float(each) for each in re.findall(r"S = (\d\.\d+)", said)]
    assert found == pytest.approx([0.9 * 8**0.5, 0.63 * 8**0.5], abs=0.015)
    fringes = [ANGLES, (1000 + 900 * WAVE).round(), ANGLES, (1000 - 500 * WAVE).round()]
    path = save_table("pandas.csv", ["angle", "counts", "angle.1", "counts.1"], fringes)
    second = curve(a=BELL_A, b=BELL_B, **{"counts": rates[0], "counts.1": rates[1]}).warnings[0]
    assert "'counts.1' looks like another measurement" in second and "--column counts=4" in second
    assert "tables side by side" in " ".join(labctl.analyse(path, report=False).notes)


PLATE_DEG = np.arange(0, 90, 5)
FRINGE = np.random.default_rng(0).poisson(3000 * (1 + 0.85 * np.sin(np.radians(4 * PLATE_DEG))))


def test_a_fringe_beside_a_quarter_wave_plate_may_not_be_linear():
    plain = {"hwp_a": 0 * PLATE_DEG, "hwp_b": PLATE_DEG, "counts": FRINGE}
    assert not curve(**plain).warnings
    assert "quarter-wave angles in 'qwp_a'" in curve(qwp_a=45 + 0 * PLATE_DEG, **plain).warnings[0]
    dip = (3000 * (1 - 0.9 * 0.5 ** ((PLATE_DEG - 40) / 10) ** 2)).round()
    assert not curve(qwp_a=45 + 0 * PLATE_DEG, delay=PLATE_DEG, counts=dip).warnings


@pytest.mark.parametrize(
    ("heading", "is_net"),
    [
        ("net_coincidences", True),
        ("coincidences (accidentals subtracted)", True),
        ("coincidences (accidentals not subtracted)", False),
        ("NetCounts", True),
        ("coincidences (background removed)", True),
        ("counts (no dark counts subtracted)", False),
        ("No. of net coincidences", True),
        ("coincidences (accidentals removed)", True),
        ("counts (no accidentals subtracted)", False),
        ("cc (QWP removed)", False),
        ("uncorrected", False),
    ],
)
def test_counts_headed_as_net_are_doubted(heading, is_net):
    assert ("taken as raw counts" in " ".join(curve(hwp_b=PLATE_DEG, **{heading: FRINGE}).warnings)) == is_net


def test_a_calibration_is_named_as_why_a_bell_test_is_not_read():
    labctl.calibrate(out="calibration.yaml", simulate=True, seed=1)
    assert "leave out --bench and --calibration" in refusal(HARD / "chsh.csv", calibration="calibration.yaml")
