"""The ways in which labs name a tomography's settings and its photons."""

import json
from itertools import product
from pathlib import Path

import h5py
import numpy as np
import pytest
from helpers import distance, mean_counts, pure
from labfiles import (
    BY_BASIS,
    COUNTS,
    EXPECTED,
    STEADY,
    as_json,
    curve,
    grid_rows,
    read,
    refusal,
    saved_arrays,
    transposed,
    workbook,
)
from labtables import ALL_36, save_table

import labctl
from labctl.tables.headings import meaning


def test_labels_by_angle_and_two_photons_with_unknown_headings():
    names = dict(zip("HVDARL", ["0", "90", "45", "-45", "R", "L"], strict=True))
    first, second = ([names[label[n]] for label in ALL_36] for n in (0, 1))
    result = read(left=first, right=second, n=COUNTS.values())
    assert distance(result.rho, EXPECTED) < 1e-4 and "'left' was taken as photon A" in result.warnings[0]
    result = read(out2=second, out1=first, n=COUNTS.values())
    assert distance(result.rho, EXPECTED) < 1e-4 and "'out1' was taken as photon A" in result.warnings[0]
    result = read(**{"Bob's": second, "Alice's": first}, n=COUNTS.values())
    assert distance(result.rho, EXPECTED) < 1e-4 and not result.warnings


def test_one_dwell_for_a_whole_file():
    columns = {"projector": ALL_36, "counts": np.add(list(COUNTS.values()), 400), "s1": [1e6] * 36, "s2": [1e6] * 36}
    above = "# Integration time: 10 s\n"
    given = curve(above=above, flags={"window_ns": 4, "dwell": 10, "resamples": 0}, **columns)
    assert distance(given.rho, EXPECTED) < 0.003 and not given.warnings
    assert "A line says 'Integration time: 10 s'" in " ".join(
        curve(above=above, flags={"resamples": 0}, **columns).warnings
    )
    assert "disagree" in curve(above=above, flags={"dwell": 5, "resamples": 0}, **columns).warnings[0]


def test_groups_keep_their_names_as_written():
    names = ["10 ps"] * 36 + ["s1_r2"] * 36, ["10 ps"] * 36 + ["20 ps"] * 36
    for groups in names:
        results = read(g=groups, projector=ALL_36 * 2, counts=[*COUNTS.values()] * 2, flags={"by": "1"})
        assert [each.group for each in results] == groups[::36]


def test_singles_that_are_numbered_from_0():
    columns = {"Single 0": [1e6] * 36, "Single 1": [1e5] * 36, "cc": np.add(list(COUNTS.values()), 400)}
    assert distance(read(projector=ALL_36, **columns, flags={"window_ns": 4, "dwell": 1}).rho, EXPECTED) < 0.003


BY_ANGLE = dict(zip("HVDARL", ["0", "90", "45", "135", "R", "L"], strict=True)).get
PAULI = {"Z": "HV", "X": "DA", "Y": "LR"}
BITS = {
    a + b: dict(zip(("00", "01", "10", "11"), (COUNTS[x + y] for x, y in product(PAULI[a], PAULI[b])), strict=True))
    for a, b in product(PAULI, PAULI)
}
TOMOGRAPHIES = {
    "an order above": lambda: workbook([["Order", *"HVDARL", 36], ["projector", "counts"], *COUNTS.items()]),
    "a wavelength and an order above": lambda: workbook([[810, *"HVDARL"], ["projector", "counts"], *COUNTS.items()]),
    "singles among the counts": lambda: as_json(
        [{"projector": k, "counts": {"A": 1e6, "B": 1e5, "coinc": n + 400}, "window_ns": 4} for k, n in COUNTS.items()]
    ),
    "dark counts": lambda: as_json([{"projector": k, "cc": n, "dark": {"cc": 7}} for k, n in COUNTS.items()]),
    "counts twice": lambda: as_json([{"projector": k, "counts": n, "data": {"counts": 7}} for k, n in COUNTS.items()]),
    "a pivot by number": lambda: workbook(
        [["Photon 1 basis", *"HVDARL"], ["Photon 2 basis"], *transposed(grid_rows())[1:]]
    ),
    "split with other columns": lambda: as_json(
        {"columns": [*"ADHLRV"], "index": [*"HVDARL"], "data": [[COUNTS[a + b] for b in "ADHLRV"] for a in "HVDARL"]}
    ),
    "a result's time": lambda: as_json(
        [{"projector": k, "result": {"cc": n * (1 + (k > "H")), "time": 1 + (k > "H")}} for k, n in COUNTS.items()]
    ),
    "a detector's gate": lambda: as_json(
        [
            {"projector": k, "cc": n + 400, "s1": 1e6, "s2": 1e5, "window_ns": 4, "detector": {"gate": 2.5}}
            for k, n in COUNTS.items()
        ]
    ),
    "nine by four": lambda: as_json(
        {"basis": [*BITS], "outcomes": [*BITS["ZZ"]], "counts": [[*each.values()] for each in BITS.values()]}
    ),
    "a record's outcomes": lambda: as_json([{"basis": basis, "outcomes": bits} for basis, bits in BITS.items()]),
    "a device's accidentals": lambda: as_json(
        [{"projector": k, "device": {"cc": n + 500, "accidentals": 500}} for k, n in COUNTS.items()]
    ),
    "a mount's time": lambda: as_json(
        [{"projector": k, "counts": n, "mount": {"time": 1 + n % 3}} for k, n in COUNTS.items()]
    ),
    "a pivot": lambda: workbook([["pol_A", *"HVDARL"], ["pol_B"], *transposed(grid_rows())[1:]]),
    "a grid of angles": lambda: workbook(grid_rows(BY_ANGLE)),
    "split by pandas": lambda: as_json(
        {"columns": [*"HVDARL"], "index": [*"HVDARL"], "data": [row[1:] for row in grid_rows()[1:]]}
    ),
    "split with lettered labels": lambda: as_json(
        {"columns": [f"{b}_B" for b in "HVDARL"], "index": [*"HVDARL"], "data": [row[1:] for row in grid_rows()[1:]]}
    ),
    "nested records": lambda: as_json(
        [{"setting": {"alice": k[0], "bob": k[1]}, "result": {"cc": n}} for k, n in COUNTS.items()]
    ),
    "a nested dwell": lambda: as_json(
        {k: {"counts": n * (1 + (k > "H")), "meta": {"dwell": 1 + (k > "H")}} for k, n in COUNTS.items()}
    ),
    "nested outcomes": lambda: as_json({basis: {"counts": bits, "shots": 9} for basis, bits in BITS.items()}),
    "pairs of labels": lambda: as_json({"settings": [list(each) for each in ALL_36], "counts": list(COUNTS.values())}),
    "arrays": lambda: saved_arrays(
        bases=ALL_36, coinc=list(COUNTS.values()), singles=np.column_stack([STEADY, STEADY])
    ),
    "bits": lambda: workbook(
        [["basis", "bits", "count"], *([f"σ{k[0]}⊗σ{k[1]}", *row] for k in BITS for row in BITS[k].items())]
    ),
}


@pytest.mark.parametrize("layout", TOMOGRAPHIES)
def test_further_layouts_of_a_tomography(layout):
    result = labctl.reconstruct(TOMOGRAPHIES[layout](), resamples=0)
    assert distance(result.rho, EXPECTED) < 0.003 and not any("in the rows" in each for each in result.warnings)


def test_real_zeros_in_the_last_row_are_kept():
    counts = np.round(list(mean_counts(pure(np.array([1, 0, 0, 1]) / 2**0.5), 1e4, ALL_36).values()))
    assert len(read(projector=ALL_36, rep1=counts, rep2=counts, rep3=counts).fit.rows) == 108


def test_a_grid_with_the_photons_names_beside_it_and_a_group_of_an_hdf5_file():
    rows = [[None if n else "Bob", b, *(COUNTS[a + b] for a in "HVDARL")] for n, b in enumerate("HVDARL")]
    grid = workbook([[None, None, "Alice"], [None, None, *"HVDARL"], *rows])
    with h5py.File("run.h5", "w") as store:
        store["monday/labels"], store["monday/counts"] = ALL_36, list(COUNTS.values())
    for path in (grid, "run.h5"):
        assert distance(labctl.reconstruct(path, resamples=0).rho, EXPECTED) < 1e-4


def test_flags_do_not_count_the_index_of_pandas():
    def split(columns, data, **flags):
        path = as_json({"columns": columns, "index": [*range(len(data))], "data": data})
        return labctl.reconstruct(path, resamples=0, **flags).rho

    for columns in (["p", "q"], ["m", "r"], [0, 1]):
        assert distance(split(columns, [*COUNTS.items()], column=["projector=1", "counts=2"]), EXPECTED) < 1e-4
    assert distance(split(["TT", "TR", "RT", "RR"], [row[1:] for row in BY_BASIS], labels="HV,DA,RL"), EXPECTED) < 1e-4
    data = [["HH"], *list(COUNTS.items())[1:]]
    assert "missing" in refusal(as_json({"columns": ["projector", "counts"], "index": [*range(1, 37)], "data": data}))


def test_the_index_of_pandas_is_neither_counts_nor_a_name_for_repeats():
    rows = sorted(enumerate(COUNTS.items()), key=lambda each: each[1][1])
    by_size = {"columns": ["p", "q"], "index": [n for n, _ in rows], "data": [row for _, row in rows]}
    assert "index'" not in refusal(as_json(by_size)).partition("Its columns")[0]
    repeats = {
        label: dict.fromkeys("012", n) for label, n in zip("HVDARL", [900, 100, 700, 300, 450, 550], strict=True)
    }
    assert labctl.reconstruct(as_json(repeats), resamples=0).stokes == pytest.approx([0.8, 0.4, -0.1], abs=1e-3)


def test_a_files_own_index_may_number_its_states():
    table = save_table(
        "states.csv", ["index", "projector", "counts"], [[0] * 36 + [1] * 36, ALL_36 * 2, [*COUNTS.values()] * 2]
    )
    assert "--by index" in refusal(table)


def test_records_with_a_line_each():
    lines = [json.dumps({"projector": label, "counts": n}) for label, n in COUNTS.items()]
    Path("log.jsonl").write_text("\n".join(lines) + "\n")
    assert distance(labctl.reconstruct("log.jsonl", resamples=0).rho, EXPECTED) < 1e-4
    Path("log.jsonl").write_text("\n".join([*lines[:4], "{oops}", *lines[4:]]))
    assert "log.jsonl:5: not valid JSON" in refusal("log.jsonl")
    Path("log.jsonl").write_text("{}\n" * 100_001)
    assert "limit of 100000 rows" in refusal("log.jsonl")


def test_a_plates_s_is_the_signal_and_its_other_endings_are_units():
    assert meaning("HWP_s")[:2] == ("hwp_a", "") and meaning("HWP A position (rad)")[:2] == ("hwp_a", "rad")


def test_a_grand_total_is_no_random_counts():
    header, *body = grid_rows()
    path = workbook([[*header, "Grand Total"], *([*row, sum(row[1:])] for row in body)])
    assert not labctl.reconstruct(path, resamples=0).warnings


def test_a_basis_beside_its_projector_is_no_second_photon():
    result = read(basis="ZZXXYY", projector="HVDARL", counts=[900, 100, 700, 300, 450, 550])
    assert result.stokes == pytest.approx([0.8, 0.4, -0.1], abs=1e-3)


def test_a_line_that_states_the_other_handedness_is_a_warning():
    columns, above = {"projector": ALL_36, "counts": COUNTS.values()}, "# R = (H + iV)/sqrt(2)\n"
    assert "--right-circular H+iV" in curve(above=above, flags={"resamples": 0}, **columns).warnings[0]
    assert not curve(above=above, flags={"resamples": 0, "right_circular": "H+iV"}, **columns).warnings


def test_a_square_matrix_does_not_say_which_labels_are_its_rows():
    content = {"photon2": [*"HVDARL"], "photon1": [*"HVDARL"], "counts": [row[1:] for row in grid_rows()[1:]]}
    assert "--labels HVDARL" in refusal(as_json(content))


def test_a_grid_between_spaces_whose_further_headings_have_spaces_too():
    rows = [" ".join(map(str, [*row, 90000, 80000])) for row in grid_rows()[1:]]
    Path("grid.txt").write_text("\n".join(["A\\B H V D A R L Singles 1 Singles 2", *rows]))
    assert distance(labctl.reconstruct("grid.txt", resamples=0).rho, EXPECTED) < 1e-4
