"""Bell tests, fringes and dips in the layouts that labs use. Each right figure is worked out here from the counts."""

from itertools import product
from pathlib import Path

import numpy as np
import pytest
from helpers import noisy
from labfiles import as_json, refusal, saved_arrays, transposed, workbook
from labtables import chances, linear

import labctl

RNG = np.random.default_rng(5)
# Unequal weights, a phase and a turn of photon B, so that every correlation and every fringe differs.
RHO = noisy(np.kron(np.eye(2), [[0.996, -0.087], [0.087, 0.996]]) @ [0.8, 0, 0, 0.6 * np.exp(0.3j)], 0.08)
A_DEG, B_DEG, TURN_DEG = [0, 45, 90, 135], [22.5, 67.5, 112.5, 157.5], list(range(0, 190, 10))


def mean(a, b):
    return 20000 * chances(RHO, [linear(a)], [linear(b)])[0][0]


N = {(a, b): int(RNG.poisson(mean(a, b))) for a, b in product(A_DEG, B_DEG + TURN_DEG)}
BELL = [[a, b, N[a, b]] for a, b in product(A_DEG, B_DEG)]
FOUR = [[a, b, *(N[a + i, b + j] for i, j in product((0, 90), repeat=2))] for a, b in product(A_DEG[:2], B_DEG[:2])]
E = [(pp + mm - pm - mp) / (pp + mm + pm + mp) for _, _, pp, pm, mp, mm in FOUR]
S = E[0] - E[1] + E[2] + E[3]
DENSE = {a: [mean(a, b) for b in range(180)] for a in A_DEG}
VISIBILITY = {name: np.ptp(DENSE[a]) / (max(DENSE[a]) + min(DENSE[a])) for name, a in zip("HDVA", A_DEG, strict=True)}
FRINGES = [[a, b, N[a, b]] for a, b in product(A_DEG, TURN_DEG)]
WIDE = [[b, *(N[a, b] for a in A_DEG)] for b in TURN_DEG]
ONE = [row[:2] for row in WIDE]
X = np.linspace(-300, 500, 41)
DIP = [[x, int(RNG.poisson(4000 * (1 - 0.8 * 0.5 ** ((2 * (x - 90) / 150) ** 2))))] for x in X.tolist()]


def text(rows, between=",", above="", below=""):
    Path("table.txt").write_text(
        above + "\n".join(between.join(map(str, row)) for row in rows) + below, encoding="utf-8"
    )
    return "table.txt"


def array(values):
    np.save("table.npy", values)
    return "table.npy"


def in_blocks(rows, header):
    found = []
    for a in A_DEG:
        found += [[f"Polarizer A at {a}°"], header, *(row[1:] for row in rows if row[0] == a), []]
    return found


def grid(corner, unit=""):
    return [[corner, *(f"{b}{unit}" for b in B_DEG)], *([f"{a}{unit}", *(N[a, b] for b in B_DEG)] for a in A_DEG)]


BELL_TESTS = {
    "no header": lambda: text(BELL, " "),
    "half-wave angles": lambda: text([["m1", "m2", "n"], *([a / 2, b / 2, n] for a, b, n in BELL)]),
    "radians": lambda: text(
        [["x", "y", "n"], *([round(np.radians(a), 4), round(np.radians(b), 4), n] for a, b, n in BELL)]
    ),
    "read back": lambda: text(
        [["HWP A", "HWP B", "cc"], *([a / 2 + n % 7 / 300, b / 2 - n % 5 / 300, n] for a, b, n in BELL)]
    ),
    "rounded": lambda: text([["a", "b", "N"], *([a, int(b + 0.5 * (b > 90)), n] for a, b, n in BELL)]),
    "rounded half-wave angles": lambda: text(
        [["HWP_A", "HWP_B", "N"], *([round(a / 2), round(b / 2), n] for a, b, n in BELL)]
    ),
    "a and b in the corner": lambda: text(grid("a \\ b"), ";"),
    "a log with brackets": lambda: text([[f"X = {a}, Y = {b}, rate: {n} (corrected: {n - 9})"] for a, b, n in BELL]),
    "negative angles": lambda: text(
        [["α", "β", "N"], *([a - 180 * (a > 90), b - 180 * (b > 150), n] for a, b, n in BELL)]
    ),
    "german": lambda: text(
        [["Winkel 1", "Winkel 2", "Koinzidenzen"], *([a, f"{b}".replace(".", ","), n] for a, b, n in BELL)], ";"
    ),
    "shuffled": lambda: text([["p", "q", "r"], *(BELL[n] for n in np.random.default_rng(0).permutation(16))]),
    "degree signs": lambda: text([["Alice", "Bob", "Coinc."], *([f"{a}°", f"{b}°", n] for a, b, n in BELL)], "\t"),
    "title and result": lambda: text([["a", "b", "N"], *BELL], above="Bell test, 3 May\n", below="\n\nS,2.41\nby hand"),
    "merged cells": lambda: workbook([["a", "b", "N"], *([a if b == 22.5 else None, b, n] for a, b, n in BELL)]),
    "working beside it": lambda: workbook(
        [["a", "b", "N"], *([*row, None, "E", 0.6] if n < 4 else row for n, row in enumerate(BELL))]
    ),
    "a sheet of notes": lambda: workbook([["Taken on Monday"], ["pump", "40 mW"]], counts=[["a", "b", "N"], *BELL]),
    "grid": lambda: text(grid("")),
    "grid with a corner": lambda: text(grid("alpha\\beta", "°"), "\t"),
    "grid in a workbook": lambda: workbook([["Coincidences in 10 s"], *grid(None)]),
    "four outcomes": lambda: text([["a", "b", "N++", "N+-", "N-+", "N--"], *FOUR]),
    "primed outcomes": lambda: text([["thetaA", "thetaB", "AB", "AB'", "A'B", "A'B'"], *FOUR]),
    "unknown outcomes": lambda: text(
        [["x", "y", "u", "v", "w", "z"], *([a, b, q, p, s, r] for a, b, p, q, r, s in FOUR)]
    ),
    "both angles in a cell": lambda: workbook([["setting", "N"], *([f"({a}, {b})", n] for a, b, n in BELL)]),
    "repeats": lambda: text([["a", "b", "run1", "run2"], *([a, b, n // 2, n - n // 2] for a, b, n in BELL)]),
    "repeated rows": lambda: text(
        [["a", "b", "N"], *([a, b, part] for a, b, n in BELL for part in (n // 2, n - n // 2))]
    ),
    "blocks": lambda: text(in_blocks(BELL, ["B angle", "counts"])),
    "along rows": lambda: text(transposed([["alpha", "beta", "counts"], *BELL])),
    "log": lambda: text([[f"a={a} b={b} singles=9{n % 997:04} pairs={n}"] for a, b, n in BELL]),
    "mapping": lambda: as_json({f"{a},{b}": n for a, b, n in BELL}),
    "nested mapping": lambda: as_json({a: {b: N[a, b] for b in B_DEG} for a in A_DEG}),
    "records": lambda: as_json({"date": "May", "data": [{"alice": a, "bob": b, "hits": n} for a, b, n in BELL]}),
    "a grid split by pandas": lambda: as_json(
        {"columns": B_DEG, "index": A_DEG, "data": [[N[a, b] for b in B_DEG] for a in A_DEG]}
    ),
    "unlike arms under like headings": lambda: text([["HWP A", "HWP B", "N"], *([a / 2, b, n] for a, b, n in BELL)]),
    "array": lambda: array(np.array(BELL)),
    "arrays of a grid": lambda: saved_arrays(alpha=A_DEG, beta=B_DEG, counts=[[N[a, b] for b in B_DEG] for a in A_DEG]),
    "probabilities": lambda: text([["a", "b", "p"], *([a, b, n / 20000] for a, b, n in BELL)]),
}


@pytest.mark.parametrize("layout", BELL_TESTS)
def test_a_bell_test(layout):
    result = labctl.analyse(BELL_TESTS[layout](), report=False)
    assert result.routine == "chsh" and result.s == pytest.approx(S, abs=1e-6)


FRINGE_TABLES = {
    "long": lambda: text([["fixed", "turned", "n"], *FRINGES]),
    "half-wave angles": lambda: text([[a / 2, b / 2, n] for a, b, n in FRINGES], "\t"),
    "letters": lambda: text([["Alice", "angle", "cc"], *(["HDVA"[a // 45], b, n] for a, b, n in FRINGES)]),
    "a column each": lambda: text([["angle", *"HDVA"], *WIDE]),
    "a column each by angle": lambda: workbook([["Bob (deg)", *(f"Alice {a}" for a in A_DEG)], *WIDE]),
    "headings in a comment": lambda: text(WIDE, "  ", above="#  Y   X=0  45  90  135 deg\n"),
    "a row each": lambda: text(transposed([["angle", *"HDVA"], *WIDE])),
    "blocks": lambda: workbook(in_blocks(FRINGES, ["B angle", "counts"])),
    "lists": lambda: as_json(dict(zip(["theta", "cc_H", "cc_D", "cc_V", "cc_A"], transposed(WIDE), strict=True))),
    "arrays of a grid": lambda: saved_arrays(a=A_DEG, b=TURN_DEG, counts=[[N[a, b] for b in TURN_DEG] for a in A_DEG]),
}


@pytest.mark.parametrize("layout", FRINGE_TABLES)
def test_fringes(layout):
    assert labctl.analyse(FRINGE_TABLES[layout](), report=False).visibility == pytest.approx(VISIBILITY, abs=0.01)


LONE_FRINGES = {
    "no header": lambda: text(ONE, " "),
    "half-wave angles": lambda: text([["hwp", "counts"], *([b / 2, n] for b, n in ONE)]),
    "radians": lambda: text([["theta", "N"], *([np.radians(b), n] for b, n in ONE)]),
    "with errors": lambda: text([[b, n, round(n**0.5)] for b, n in ONE]),
    "normalised": lambda: text([["angle", "normalised"], *([b, round(n / 12000, 4)] for b, n in ONE)]),
    "two rows": lambda: array(np.array(ONE).T),
}


@pytest.mark.parametrize("layout", LONE_FRINGES)
def test_a_lone_fringe(layout):
    result = labctl.analyse(LONE_FRINGES[layout](), report=False)
    assert result.visibility == pytest.approx({"fixed": VISIBILITY["H"]}, abs=0.01)
    assert 0.0003 < result.errors.visibility["fixed"] < 0.005
    assert (result.maximum_deg["fixed"] - np.argmax(DENSE[0]) + 90) % 180 == pytest.approx(90, abs=1.5)


DIPS = {
    "no header": lambda: text(DIP, "\t"),
    "a delay in fs": lambda: text([["time (fs)", "counts"], *DIP]),
    "unknown headings": lambda: text(
        [["n", "z", "u", "v"], *([k, x, 90000 + n % 301, n] for k, (x, n) in enumerate(DIP))]
    ),
    "backwards": lambda: text([["Stage position [um]", "Coincidences"], *DIP[::-1]], ";"),
    "there and back": lambda: text([["pos", "cc"], *([x, n // 2] for x, n in DIP + DIP[::-1])]),
    "finer in the middle": lambda: text([["z", "v"], *(row for k, row in enumerate(DIP) if 12 < k < 28 or k % 3 == 0)]),
    "in any order": lambda: text([["delay", "v"], *(DIP[n] for n in np.random.default_rng(0).permutation(41))]),
    "normalised": lambda: text([["delay", "g"], *([x, round(n / 4000, 4)] for x, n in DIP)]),
    "repeats": lambda: text([["delay", "rep1", "rep2"], *([x, n // 2, n - n // 2] for x, n in DIP)]),
    "a gap": lambda: text([["delay", "counts"], *([x, "" if x == -200 else n] for x, n in DIP)]),
    "a gap marked nan": lambda: text([["delay", "counts"], *([x, "nan" if x == -200 else n] for x, n in DIP)]),
    "an instrument's buffer": lambda: text(
        [*([x, 80000 + n % 211, 70000 + n % 307, 0, n] for x, n in DIP), ["2e-314", 0, 0, 0, 0]],
        "  ",
        above="=====\n#  position (um)     rates: ch 0 1 2 01...\n",
    ),
    "two rows": lambda: array(np.array(DIP).T),
    "two arrays": lambda: saved_arrays(x=X, y=transposed(DIP)[1]),
    "repeats and their number": lambda: as_json(
        {"delay": X.tolist(), "counts": [[n // 2, n - n // 2] for _, n in DIP], "n": 2, "background": False}
    ),
    "an index of pandas": lambda: as_json({"columns": ["cc"], "index": X.tolist(), "data": [[n] for _, n in DIP]}),
    "an index with rows dropped": lambda: as_json(
        {"columns": ["x", "cc"], "index": [*range(1, 20), *range(21, 43)], "data": DIP}
    ),
    "a list beside columns and data": lambda: as_json(
        {"delay": X.tolist(), "columns": ["rep1", "rep2"], "data": [[n // 2, n - n // 2] for _, n in DIP]}
    ),
    "repeats in an array": lambda: saved_arrays(delay=X, counts=[[n // 2, n - n // 2] for _, n in DIP]),
}


@pytest.mark.parametrize("layout", DIPS)
def test_a_dip(layout):
    result = labctl.analyse(DIPS[layout](), report=False)
    assert result.routine == "sweep" and result.fit.visibility == pytest.approx(0.8, abs=0.015)
    assert (result.fit.centre, result.fit.fwhm) == pytest.approx((90, 150), abs=4)
    assert 0.001 < result.fit.errors["visibility"] < 0.01


def test_an_index_of_whole_numbers_may_be_the_positions():
    steps, counts = [*range(100, 141)], [n for _, n in DIP]
    alone = as_json({"columns": ["cc"], "index": steps, "data": [[n] for n in counts]})
    assert labctl.analyse(alone, report=False).fit.centre == pytest.approx(np.interp(90, X, steps), abs=0.2)
    beside = as_json({"columns": ["z", "cc"], "index": steps, "data": DIP})
    assert "--column position=pandas_index" in (said := refusal(beside)) and "--column position=z" in said


def test_of_two_readings_that_agree_within_their_noise_the_one_that_fits_better_is_taken():
    dwells = [12.69, 13.92, 10.77, 8.34, 7.9, 8.75, 13.16, 10.03, 8.99, 10.31, 8.97, 13.64, 9.11, 13.15, 9.06]
    counts = [56, 69, 46, 43, 37, 55, 66, 34, 6, 37, 53, 67, 65, 74, 47]
    faint = text([["x", "k", "y"], *zip(np.linspace(-5, 5, 15).round(4), dwells, counts, strict=True)])
    layout, choice, *_ = labctl.analyse(faint, report=False).notes
    assert "seconds from k" in layout and "Read with no dwell, the counts give the same result" in choice


def test_two_readings_with_like_visibilities_differ_if_their_maxima_do():
    """To leave out this unequal dwell changes the visibility by less than its noise, but moves the maximum by 5°."""
    dwells = [8.65, 9.12, 10.96, 13.88, 7.12, 7.42, 9.06, 9.31, 7.06, 9.96]
    counts = [117, 105, 94, 79, 24, 26, 49, 75, 102, 143]
    faint = text([["zed", "k3", "foo"], *zip(range(0, 200, 20), dwells, counts, strict=True)])
    with pytest.raises(labctl.InputError, match=r"(?s)no dwell.*highest at 5°.*seconds=k3.*highest at 0°"):
        labctl.analyse(faint, report=False)


def test_the_two_ports_of_a_fringe_are_two_results_and_a_copy_is_one():
    wave = (5000 * (1 + 0.9 * np.cos(np.radians(2 * (np.array(TURN_DEG) - 20))))).round()
    with pytest.raises(labctl.InputError, match=r"(?s)counts=u.*highest at 20°.*counts=v.*highest at 110°"):
        labctl.analyse(text([["angle", "u", "v"], *zip(TURN_DEG, wave, 10000 - wave, strict=True)]), report=False)
    result = labctl.analyse(text([["angle", "u", "v"], *zip(TURN_DEG, wave, wave + 1, strict=True)]), report=False)
    assert "Read with 'v' as the counts, the counts give the same result" in result.notes[1]


def test_positions_that_all_have_a_comma_and_three_decimals():
    rows = [[f"{12.3 + x / 1000:.3f}".replace(".", ","), n] for x, n in DIP]
    result = labctl.analyse(text([["Position (mm)", "Coinc"], *rows], ";"), report=False)
    assert result.fit.centre == pytest.approx(12.39, abs=0.004)
    assert "ambiguous" in refusal(text([["steps", "Coinc"], *([f"{x + 1000:,.0f}", n] for x, n in DIP)], ";"))
    assert "ambiguous" in refusal(text([["Position (um)", "Coinc"], *rows], "\t"))


def test_four_ports_with_one_angle_need_the_other():
    rows = [[b, *(round(mean(a, b + turn)) for a in (0, 90) for turn in (0, 90))] for b in TURN_DEG]
    assert "headed polariser_a" in refusal(text([["polariser_b", "TT", "TR", "RT", "RR"], *rows]))
    mended = text([["polariser_a", "polariser_b", "TT", "TR", "RT", "RR"], *([0, *row] for row in rows)])
    assert labctl.analyse(mended, report=False).visibility == pytest.approx({k: VISIBILITY[k] for k in "HV"}, abs=1e-3)


def test_a_dip_that_is_too_faint_is_not_said_to_lack_positions():
    counts = [69, 54, 63, 54, 80, 61, 49, 49, 42, 41, 61, 54, 65, 68, 78, 66, 57]
    with pytest.raises(labctl.InputError, match=r"clearly follow.* against 'k', with 'u' as the counts, .* no dip"):
        labctl.analyse(text([["k", "u"], *zip(np.linspace(-300, 300, 17), counts, strict=True)]), report=False)


def test_a_bump_in_the_singles_is_doubted_beside_a_dip_that_is_too_narrow_to_fit():
    singles = [1632, 1685, 1715, 1727, 1660, 1700, 1740, 1840, 1942, 1805, 1795, 1773, 1674, 1684, 1757]
    pairs = [187, 211, 178, 208, 186, 204, 201, 182, 116, 175, 199, 192, 197, 195, 222]
    rows = [f"{11.5 + n / 14:.4f},{one},{both}" for n, (one, both) in enumerate(zip(singles, pairs, strict=True))]
    Path("narrow.csv").write_text("\n".join(["kanal,item,mess", *rows]))
    warnings = labctl.analyse("narrow.csv", report=False).warnings
    assert any("'mess'" in each and "may be wrong" in each for each in warnings)
