"""Which photon is in a grid's rows: wording is either understood or warned of."""

import random
from pathlib import Path

import numpy as np
import pytest
from helpers import distance
from labfiles import COUNTS, EXPECTED, as_json, grid_rows, refusal, transposed, workbook

import labctl

EXCHANGED = [0, 2, 1, 3]  # HV and VH


def grid(in_rows, corner="", down="{}", across="{}", above=()):
    """Return the cells of the same counts, with either photon truly in the rows."""
    cells = grid_rows() if in_rows == "A" else transposed(grid_rows())
    header = [corner, *map(across.format, cells[0][1:])]
    return [*([line] for line in above), header, *([down.format(label), *counts] for label, *counts in cells[1:])]


def as_text(cells):
    Path("grid.txt").write_text("\n".join("\t".join(map(str, row)) for row in cells), encoding="utf-8")
    return "grid.txt"


def fitted(path, **flags):
    return labctl.reconstruct(path, resamples=0, **flags)


@pytest.mark.parametrize(
    ("in_rows", "wording"),
    [
        *(("A", {"corner": each}) for each in ("", "A \\ B", "counts", "Counts (2 s)", "2-photon", "2-fold", "basis")),
        *(("A", {"corner": each}) for each in ("Bob (columns)", "B→ A↓", "Alice's setting", "Counts A/B")),
        *(("B", {"corner": each}) for each in ("pol_B", "polb", "2", "2-1", "i\\s", "B↓ A→", "B vs A", "Detector 2")),
        *(("B", {"corner": each}) for each in ("Qubit 2 \\ Qubit 1", "Bob (rows) Alice (columns)", "Alice (columns)")),
        *(("B", {"down": each}) for each in ("{}2", "{}_det2", "{}_detB", "idler {}")),
        *(("B", {"across": each}) for each in ("{}1", "{}_detA", "{}_A")),
        ("A", {"across": "{}_1s"}),
        ("A", {"down": "{}_s", "across": "{}_i"}),
        ("B", {"down": "{}_i", "across": "{}_s"}),
        ("B", {"down": "{}i", "across": "{}s"}),
        *(("A", {"corner": each}) for each in ("index", "Unnamed: 0")),
        ("A", {"above": ["# 2/1/2027"]}),
        ("A", {"above": ["# rows: Alice, columns: Bob"]}),
        ("B", {"above": ["# rows: B, columns: A"]}),
        ("B", {"above": ["# The rows are photon 2"]}),
        ("A", {"above": ["# Sample B, run 2", "# A parametric down-conversion source"]}),
    ],
)
@pytest.mark.parametrize("saved", [as_text, workbook])
def test_wording_that_is_understood_is_followed(in_rows, wording, saved):
    result = fitted(saved(grid(in_rows, **wording)))
    assert distance(result.rho, EXPECTED) < 1e-4 and not result.warnings


@pytest.mark.parametrize(
    ("taken", "wording"),
    [
        *(("A", {"corner": each}) for each in ("Sample B", "Idlers", "herald", "P2\\P1", "i\\j", "counts 2", 810)),
        *(("A", {"corner": each}) for each in ("2.5 mW", "2-qubit tomography", "Zweites Photon", "光子", "rows")),
        *(("B", {"corner": each}) for each in ("B field 0", "b) raw", "Photon 2 (vertical)")),
        *(("A", {"down": each}) for each in ("{}_P2", "{}_Bobs", "{}_i")),
        *(("B", {"across": each}) for each in ("{}_signal_counts", "cc_A_{}")),
        *(("A", {"corner": each}) for each in ("Alice ->", "\\Bob", "(b)", "2x2", "basis/Bob", "A\\A")),
        ("A", {"across": "{}_s"}),
        ("B", {"corner": "Sample A", "across": "{}1"}),
        ("A", {"corner": "A/B", "above": ["# rows: Bob's plates"]}),
        ("A", {"above": ["# B down the side, A along the top"]}),
        ("B", {"down": "{}_B_out"}),
        ("A", {"corner": "Alice", "down": "{}2"}),
        ("B", {"corner": "Bob", "above": ["# rows: Alice"]}),
        *(("A", {"above": [each]}) for each in ("# Zeilen: Bob", "# column 1: basis", "# rows: herald", "# pol B")),
    ],
)
def test_other_wording_is_warned_of_and_either_flag_settles_it(taken, wording):
    result = fitted(path := as_text(grid(taken, **wording)))
    (warning,) = result.warnings
    assert distance(result.rho, EXPECTED) < 1e-4 and f"Photon {taken} was taken" in warning
    assert "--column photon1=1 for photon A, or --column photon2=1 for photon B" in warning
    same, other = (fitted(path, column=f"photon{n}=1") for n in ((1, 2) if taken == "A" else (2, 1)))
    assert distance(same.rho, EXPECTED) < 1e-4 and distance(other.rho[EXCHANGED][:, EXCHANGED], EXPECTED) < 1e-4
    assert not same.warnings and not other.warnings


def test_statements_that_disagree_are_both_quoted():
    warning = fitted(as_text(grid("B", "Bob", above=["# rows: Alice"]))).warnings[0]
    assert "'Bob' and 'rows: Alice'" in warning


@pytest.mark.parametrize("in_rows", "AB")
def test_names_on_lines_of_their_own(in_rows):
    rows, columns = ("detector1", "detector2") if in_rows == "A" else ("detector2", "detector1")
    header, *body = grid(in_rows)
    pivot, both = [[columns, *header[1:]], [rows], *body], [["", columns], [rows, *header[1:]], *body]
    for cells in (pivot, both, [*both, both[1]]):
        result = fitted(as_text(cells))
        assert distance(result.rho, EXPECTED) < 1e-4 and not result.warnings


def test_a_name_on_a_line_of_its_own_never_turns_a_grid():
    assert not fitted(path := as_text([["", "Bob"], *grid("A")])).warnings
    assert "by 'Bob' it is photon A" in fitted(path, column="photon2=1").warnings[0]
    over_its_letters = [["", "Bob"], *(["", *row] for row in grid("A"))]
    for cells in ([["", "Setting 1"], *grid("A")], over_its_letters):
        result = fitted(as_text(cells))
        assert distance(result.rho, EXPECTED) < 1e-4 and "not clear which photon" in result.warnings[0]


def test_a_small_grid_with_a_number_in_its_corner():
    cells = [[810, *"HVDR"], *([a, *(COUNTS[a + b] for b in "HVDR")] for a in "HVDR")]
    assert distance(fitted(as_text(cells)).rho, EXPECTED) < 0.05


def test_a_flag_against_what_the_grid_clearly_says_holds_with_a_warning():
    result = fitted(as_text(grid("B", "Alice")), column="photon2=1")
    assert distance(result.rho, EXPECTED) < 1e-4 and "by 'Alice' it is photon A" in result.warnings[0]


@pytest.mark.parametrize("inner", ["{}", "N_{}"])
def test_the_outer_keys_of_a_grid_may_be_either_photons(inner):
    path = as_json({"data": {b: {inner.format(a): COUNTS[a + b] for a in "HVDARL"} for b in "HVDARL"}})
    assert "outer keys were read as a grid's rows" in fitted(path).warnings[0]
    assert distance(fitted(path, column="photon2=1").rho, EXPECTED) < 1e-4


def test_only_a_grid_of_keys_that_names_no_photon_is_in_that_doubt():
    def is_in_doubt(content, **flags):
        return any("outer keys" in each for each in fitted(as_json(content), **flags).warnings)

    assert is_in_doubt({a: {b: COUNTS[a + b] for b in "HVDR"} for a in "HVDR"})
    assert is_in_doubt({a: {b: str(COUNTS[a + b]) for b in "HVDR"} for a in "HVDR"})
    assert not is_in_doubt({f"{a}_A": {b: COUNTS[a + b] for b in "HVDR"} for a in "HVDR"})
    assert not is_in_doubt({heading or "basis": dict(enumerate(cells)) for heading, *cells in transposed(grid_rows())})
    by_column = {heading or "basis": dict(enumerate(cells)) for heading, *cells in transposed(grid_rows())}
    assert not is_in_doubt({**by_column, "basis": dict(enumerate(["H", "V", "+45", "-45", "R", "L"]))})
    assert not is_in_doubt({f"run {n}": COUNTS for n in range(4)}, by="none")
    assert not is_in_doubt([COUNTS | {name: dict.fromkeys("wxyz", "on") for name in ("pump", "oven", "arm", "room")}])
    plates = {name: {"zero": 1.5} for name in ("qwp_a", "hwp_a", "qwp_b", "hwp_b")}
    assert not is_in_doubt({"counts": [row[1:] for row in grid_rows()[1:]], **plates}, labels="HVDARL")


@pytest.mark.parametrize(
    ("record", "side"), [(lambda counts: counts, 1), (lambda counts: {"seconds": 2, "counts": counts}, 2)]
)
def test_the_outer_keys_of_a_grid_in_a_list(record, side):
    path = as_json([record({b: {a: COUNTS[a + b] for a in "HVDARL"} for b in "HVDARL"})])
    result = fitted(path)
    assert distance(result.rho, EXPECTED[np.ix_(EXCHANGED, EXCHANGED)]) < 1e-4
    assert "outer keys were read as a grid's rows" in result.warnings[0] and f"photon2={side} " in result.warnings[0]
    result = fitted(path, column=f"photon2={side}")
    assert distance(result.rho, EXPECTED) < 1e-4 and not result.warnings


@pytest.mark.parametrize("runs", [2, 4])
def test_the_outer_keys_of_grids_under_the_names_of_runs(runs):
    path = as_json({f"run{n}": {b: {a: COUNTS[a + b] for a in "HVDARL"} for b in "HVDARL"} for n in range(runs)})
    assert "--column photon2=2 for photon B" in fitted(path, by="1")[0].warnings[0]
    assert distance(fitted(path, by="1", column="photon2=2")[0].rho, EXPECTED) < 1e-4


def test_the_outer_keys_of_a_grid_without_labels():
    path = as_json([{"coincidences": {b: {a: COUNTS[a + b] for a in "HVDARL"} for b in "HVDARL"}}])
    assert "outer keys were read as a grid's rows" in fitted(path, labels="HVDARL").warnings[0]
    assert distance(fitted(path, labels="HVDARL", column="photon2=1").rho, EXPECTED) < 1e-4
    path = as_json({i: {j: COUNTS[a + b] for j, b in enumerate("HVDARL")} for i, a in enumerate("HVDARL")})
    assert "outer keys were read as a grid's columns" in fitted(path, labels="HVDARL").warnings[0]
    assert distance(fitted(path, labels="HVDARL", column="photon2=1").rho, EXPECTED) < 1e-4


@pytest.mark.parametrize("heading", ["", "run", "dark"])
@pytest.mark.parametrize(("in_rows", "flag"), [("A", "photon1=state"), ("B", "photon2=state")])
def test_a_grid_beside_a_column_of_numbers_is_offered_as_states_and_as_a_grid(heading, in_rows, flag):
    header, *body = grid(in_rows, "state")
    path = as_text([[heading, *header], *([n, *row] for n, row in enumerate(body))])
    message = refusal(path)
    assert "may hold 6 states" in message and len(fitted(path, by="state")) == 6
    assert f"--column {flag}\n      Read with photon {in_rows} in the rows" in message
    assert distance(fitted(path, column=flag).rho, EXPECTED) < 1e-4


def test_a_grid_with_its_side_last_needs_a_flag_too():
    path = as_text([[*row[1:], row[0]] for row in grid("B", "Bob")])
    assert "--column photon2=Bob" in refusal(path)
    result = fitted(path, column="photon2=Bob")
    assert distance(result.rho, EXPECTED) < 1e-4 and not result.warnings
    assert "by 'Bob' it is photon B" in fitted(path, column="photon1=Bob").warnings[0]


def test_grids_one_above_another_are_not_added_up():
    (header, *first), (_, *second) = grid("A", "pol"), grid("B")
    path = as_text([["sample", *header], *(["x", *row] for row in first), *(["y", *row] for row in second)])
    assert "--column photon1=pol --by sample" in refusal(path)
    assert "may hold 2 states" in refusal(path, column="photon1=pol")
    x, y = fitted(path, column="photon1=pol", by="sample")
    assert distance(x.rho, EXPECTED) < 1e-4 and distance(y.rho, EXPECTED[np.ix_(EXCHANGED, EXCHANGED)]) < 1e-4


def test_a_grid_beside_a_clock_or_beside_row_numbers_alone_is_offered_too():
    header, *body = grid("A", "pol")
    path = as_text([["time", *header], *([100 + 60 * n, *row] for n, row in enumerate(body))])
    assert "--column photon1=pol" in refusal(path)
    path = as_text([["", *header[1:]], *([n, *row[1:]] for n, row in enumerate(body))])
    assert "--labels HVDARL" in refusal(path) and distance(fitted(path, labels="HVDARL").rho, EXPECTED) < 1e-4


def test_a_sheet_of_several_sets_is_a_rival_to_a_plain_one():
    header, *body = grid("B", "pol")
    path = workbook(grid("A"), measured=[["", *header], *([n, *row] for n, row in enumerate(body))])
    message = refusal(path)
    assert all(f"--sheet {each}\n" in message for each in ("Sheet", "measured --by 1", "measured --column photon2=pol"))
    assert len(fitted(path, sheet="measured", by="1")) == 6
    assert distance(fitted(path, sheet="measured", column="photon2=pol").rho, EXPECTED) < 1e-4


def test_several_sets_are_named_even_with_no_work_left_for_a_grid(monkeypatch):
    monkeypatch.setattr("labctl.analysis.guessing.trials._MOST_WORK", 1000)
    header, *body = grid("A", "pol")
    assert "may hold 6 states" in refusal(as_text([["", *header], *([n, *row] for n, row in enumerate(body))]))


def test_a_flag_for_the_rows_is_never_ignored():
    assert refusal(as_text([COUNTS, COUNTS.values()]), column="photon2=1")
    header, *body = grid("B")
    path = as_text([["", *header], ["Bob", *body[0]], *(["", *row] for row in body[1:])])
    assert distance(fitted(path, column="photon2=1").rho, EXPECTED) < 1e-4


def test_a_process_that_does_nothing_is_not_offered_as_a_grid():
    """As two photons' counts these would be a Bell state's partial transpose, which is no state."""
    opposite = dict(zip("HVDARL", "VHADLR", strict=True))
    rows = [
        [n, a, *(1000 if a == b else 0 if b == opposite[a] else 500 for b in "HVDARL")] for n, a in enumerate("HVDARL")
    ]
    message = refusal(as_text([["", "sent", *"HVDARL"], *rows]))
    assert "may hold 6 states" in message and "grid" not in message.replace("grid.txt", "")


def test_numbered_states_of_one_photon_are_no_grid():
    header, *body = grid("A", "input")
    repeats = as_text([["", *header], *([n, *body[2]] for n in range(5))])
    assert "--by none" in refusal(repeats) and fitted(repeats, by="none").rho.shape == (2, 2)
    named = as_text([["", *header, "name"], *([n, *row, f"x{n}"] for n, row in enumerate(body))])
    assert len(fitted(named, by="name")) == len(fitted(named, by="block")) == 6


def test_bare_counts_beside_a_column_headed_index():
    path = as_text([["index", "xx"], *enumerate(COUNTS.values())])
    assert distance(fitted(path, labels="HVDARL").rho, EXPECTED) < 1e-4


def test_a_grid_without_its_side_or_without_any_labels():
    assert "--labels HVDARL" in refusal(path := as_text([row[1:] for row in grid("A")]))
    assert distance(fitted(path, labels="HVDARL").rho, EXPECTED) < 1e-4
    for cells, flags in (
        ([row[1:] for row in grid("B", across="Alice_{}")], {}),
        ([[n] for row in grid("B")[1:] for n in row[1:]], {"column": "photon2=1"}),
    ):
        assert distance(fitted(as_text(cells), labels="HVDARL", **flags).rho, EXPECTED) < 1e-4
    path = as_text([["# Bob down the side"], *(row[1:] for row in grid("B")[1:])])
    assert "--column photon2=1" in fitted(path, labels="HVDARL").warnings[0]
    result = fitted(path, labels="HVDARL", column="photon2=1")
    assert distance(result.rho, EXPECTED) < 1e-4 and not result.warnings


def test_pairs_of_letters_under_a_heading_that_puts_photon_b_first():
    assert "first letter" in fitted(as_text([["Bob/Alice", "counts"], *COUNTS.items()])).warnings[0]
    assert not fitted(as_text([["Alice/Bob", "counts"], *COUNTS.items()])).warnings


@pytest.mark.parametrize(("corner", "role"), [("Bob", "polariser_b"), ("Alice", "polariser_a"), ("x", "polariser_a")])
def test_a_grid_of_angles_has_the_photon_of_its_corner_in_the_rows(corner, role):
    across = (22.5, 67.5, 112.5, 157.5)
    rows = [[a, *(round(1e4 * (0.05 + np.cos(np.radians(a - b)) ** 2)) for b in across)] for a in (0, 45, 90, 135)]
    assert f"{role} from {corner}" in labctl.analyse(as_text([[corner, *across], *rows]), report=False).notes[0]
    by_column = as_json({str(b): {str(row[0]): row[n] for row in rows} for n, b in enumerate(across, 1)})
    assert labctl.analyse(by_column, report=False).s == pytest.approx(2 * 2**0.5 / 1.1, abs=1e-3)


def test_a_corner_with_any_unknown_word_is_never_taken_in_silence():
    rng, known = random.Random(0), ["A", "B", "Bob", "signal", "1", "2", "photon", "rows", "counts", "pol", "→"]
    for _ in range(40):
        words = [*rng.choices(known, k=rng.randrange(4)), "".join(rng.choices("gjkwxzäß", k=rng.randint(1, 6)))]
        corner = rng.choice(" _\\/").join(rng.sample(words, len(words)))
        assert "not clear which photon" in fitted(as_text(grid("A", corner))).warnings[0], corner


@pytest.mark.parametrize(
    ("line", "header", "between", "is_doubted"),
    [
        ("# first letter: Bob, second letter: Alice", "proj,counts", "", True),
        ("# column 1: idler\n# column 2: signal", "pol1,pol2,counts", ",", True),
        ("# column 1: idler\n# column 2: signal", "photon2,photon1,counts", ",", False),
        ("# signal 810 nm, idler 1550 nm", "proj,counts", "", False),
        ("# idler 1550 nm, signal 810 nm", "basis (signal idler),counts", "", False),
        ("# first letter: Bob, second: Alice", "setting (Bob first),counts", "", True),
        ("# first letter: Bob, second: Alice", "setting (Alice second),counts", "", True),
        ("# photon 1: Bob, photon 2: Alice", "setting (1 2),counts", "", True),
        ("# taken by Bob", "proj,counts", "", False),
    ],
)
def test_a_comment_that_names_photon_b_first_above_a_long_table(line, header, between, is_doubted):
    rows = [f"{between.join(label)},{count}" for label, count in COUNTS.items()]
    Path("long.csv").write_text("\n".join([line, header, *rows]), encoding="utf-8")
    assert ("before photon A" in " ".join(labctl.reconstruct("long.csv", resamples=0).warnings)) == is_doubted


def test_an_idler_that_only_heralds_one_photon_raises_no_doubt():
    text = "# The idler heralds the signal.\nproj,counts\nH,900\nV,100\nD,700\nA,300\nR,600\nL,400\n"
    Path("one.csv").write_text(text, encoding="utf-8")
    assert not labctl.reconstruct("one.csv", resamples=0).warnings
