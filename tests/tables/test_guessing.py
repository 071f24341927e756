"""The counts judge what a table leaves open: one reading is taken and explained, and several are refused and shown."""

import re
import shlex
from itertools import product
from pathlib import Path

import numpy as np
import pytest
from helpers import KET, STATE, distance, mean_counts, noisy, product_ket, pure
from labfiles import BY_BASIS, COUNTS, EXPECTED, HARD, NOISY, RHO, STEADY, curve, read, refusal, workbook
from labtables import ALL_36, JAMES, KINDS, outcome, random_table, save_table

import labctl


def ways(cli, path, *flags):
    """Follow each way that a refusal shows. Return what it promised, and what the command then prints."""
    found = re.findall(r"^  (--.*)\n +(.*)", cli("analyse", path, *flags, status=2).stderr, re.MULTILINE)
    quickly = ("--no-report", "--resamples", 0, "--json")
    return [(said, cli("analyse", path, *flags, *shlex.split(more), *quickly).stdout) for more, said in found]


@pytest.mark.parametrize(
    ("name", "target", "fidelity", "said"),
    [
        (
            "1-singles-suggested.csv",
            "Psi-",
            0.984,
            "--column counts=TT. Read with 'd2' as the counts, the counts hardly",
        ),
        ("3-ports-crossed.csv", "DH", 0.985, "the ports 'TR' and 'RT' crossed"),
        ("6-pauli-nested.json", "Phi+", 0.93, "four outcomes"),
        ("7-one-photon-two-ports.csv", "D", 0.95, "two outcomes"),
        ("9-dash-45.csv", "Phi+", 0.9625, "--dash separator"),
        ("10-rising-dwells.csv", "Phi+", 0.9625, "Read with 'seconds' as a clock, the counts fit no state"),
    ],
)
def test_the_hard_tomographies(name, target, fidelity, said):
    result = labctl.reconstruct(HARD / name, target=target, resamples=0)
    assert result.fidelity == pytest.approx(fidelity, abs=0.003) and result.fit.passed
    assert said in " ".join([*result.warnings, *result.notes])


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("rate-log.txt", "has no settings"),
        ("three-photons.csv", "3 photons"),
        ("process-bare.csv", "one-photon process"),
    ],
)
def test_what_cannot_be_analysed_is_named_and_gets_no_flags(name, cause):
    assert cause in (said := refusal(HARD / name)) and "--" not in said


def test_a_process_is_not_passed_off_as_a_state():
    for column, said in (("counts=1", "process"), ("counts=2", "process looks")):
        result = labctl.reconstruct(HARD / "process-bare.csv", labels="HVDARL", column=column, resamples=20)
        assert said in " ".join(result.warnings)


def test_the_noisy_lab_files():
    clean = labctl.reconstruct(NOISY / "clean.csv", resamples=0).rho
    needs = {"nine-by-four-bare.csv": {"labels": "HV,DA,RL"}, "counts.npy": {"labels": "HVDARL"}}
    needs |= {"rows.json": {"labels": "HVDARL"}, "two-runs.csv": {"by": "run", "group": "1"}}
    for name in ("projection-1-2.csv", "merged-label.csv", "nine-by-four.csv", "own-columns.csv", *needs):
        assert distance(labctl.reconstruct(NOISY / name, resamples=0, **needs.get(name, {})).rho, clean) < 1e-4, name
    assert "raw counts" in refusal(NOISY / "subtracted.csv") and "--by run" in refusal(NOISY / "two-runs.csv")


@pytest.mark.parametrize("kind", KINDS)
def test_random_tables_are_read_rightly(kind):
    outcomes = [
        outcome(random_table(seed, kind, flaw=0.02 * (seed % 2))) for seed in range(40 if kind == "state" else 4)
    ]
    assert set(outcomes) == {"right"}


def test_two_states_side_by_side_are_both_shown_and_their_flags_work(cli):
    (first, plus), (second, minus) = ways(cli, HARD / "8-states-side-by-side.xlsx")
    assert "to Phi+" in first and "to Phi-" in second
    for said, printed in ((first, plus), (second, minus)):
        purity = float(re.search(r'"purity": ([\d.]+)', printed)[1])
        assert f"a purity of {purity:.3f}" in said and 0.7 < purity < 0.8


def test_a_product_state_beside_an_entangled_one_is_a_rival():
    product_state = mean_counts(noisy(product_ket("DR"), 0.1), 2e4, ALL_36)
    path = save_table("two.csv", ["what", "x", "y"], [ALL_36, COUNTS.values(), map(round, product_state.values())])
    assert "in 2 ways" in refusal(path)


def test_orders_of_unlabelled_counts_are_only_suggested_and_only_if_they_fit(cli):
    shown = ways(cli, save_table("bare.csv", [COUNTS["HH"]], [list(COUNTS.values())[1:]]), "--target", STATE)
    assert "order HVDARL" in shown[0][0] and not any("HV,DA,RL" in said for said, _ in shown)
    for said, printed in shown:
        assert f"a fidelity of {float(re.search(r'fidelity.: ([0-9.]+)', printed)[1]):.3f}" in said
    shuffled = np.random.default_rng(0).permutation(list(COUNTS.values()))
    assert "--labels" not in refusal(save_table("bare.csv", shuffled[:1], [shuffled[1:]]))


def test_unknown_ports_are_refused_since_no_count_can_tell_t_from_r(cli):
    names, columns = ["basis", "u", "v", "w", "z"], list(zip(*BY_BASIS, strict=True))
    path = save_table("ports.csv", names, [columns[n] for n in (0, 3, 1, 4, 2)])
    assert re.findall(r"--ports (\S+)", refusal(path)) == ["v,z,u,w", "w,u,z,v"]
    assert distance(labctl.reconstruct(path, ports="v,z,u,w", resamples=0).rho, EXPECTED) < 1e-4
    assert len(ways(cli, path)) == 2


def test_crossed_ports_are_a_named_cause_where_the_reader_may_not_uncross_them():
    opposite = dict(zip("HVDARL", "VHADLR", strict=True))

    def crossed(label):
        is_mixed = (label[0] in "HDL") != (label[1] in "HDL")
        return opposite[label[0]] + opposite[label[1]] if is_mixed else label

    fit = labctl.reconstruct({crossed(label): n for label, n in COUNTS.items()}, target=STATE, resamples=0).fit
    assert fit.cause == "ports" and "TR and RT" in fit.explanation and "T is H, D, L" in fit.explanation
    assert float(re.search(r"fidelity from \S+ to ([\d.]+\d)", fit.explanation)[1]) == pytest.approx(0.925, abs=0.005)
    insisted = labctl.reconstruct(HARD / "3-ports-crossed.csv", ports="TT,TR,RT,RR", resamples=0)
    assert insisted.fit.cause == "ports"
    assert "crossed" in labctl.reconstruct(HARD / "3-ports-crossed.csv", resamples=0).warnings[0]


def test_steady_singles_are_suspect_even_when_named():
    result = read(what=ALL_36, x=STEADY, y=COUNTS.values(), flags={"column": "counts=x"})
    assert result.purity < 0.26 and "hardly change" in result.warnings[0] and "--column counts=y" in result.warnings[0]
    assert "hardly change" in read(projector=ALL_36, counts=STEADY).warnings[0]


def test_polarized_singles_are_suspect_even_when_named():
    reduced = np.kron(np.einsum("ikjk->ij", RHO.reshape(2, 2, 2, 2)), np.eye(2))
    singles = np.random.default_rng(2).poisson(list(mean_counts(reduced, 3e5, ALL_36).values()))
    assert distance(read(what=ALL_36, x=singles, y=COUNTS.values()).rho, EXPECTED) < 1e-4
    assert (
        "only one photon" in read(what=ALL_36, x=singles, y=COUNTS.values(), flags={"column": "counts=x"}).warnings[0]
    )


def test_a_column_far_larger_than_another_is_suspect_even_when_named():
    heralded = np.array([900, 100, 700, 300, 450, 550])
    named = read(what="HVDARL", x=40 * heralded + 3000, y=heralded, flags={"column": "counts=x"})
    assert "far larger" in named.warnings[0] and "--column counts=y" in named.warnings[0]
    guessed = read(what="HVDARL", x=40 * heralded + 3000, y=heralded)
    assert guessed.stokes == pytest.approx([0.8, 0.4, -0.1], abs=1e-3) and "--column counts=x" in guessed.warnings[0]


def test_counts_that_a_heading_states_are_kept_and_a_better_column_is_offered():
    result = read(projector=ALL_36, counts=STEADY, y=COUNTS.values())
    assert result.purity < 0.26 and "--column counts=y" in result.warnings[0]
    mirrored = [COUNTS[label[0] + {"R": "L", "L": "R"}.get(label[1], label[1])] for label in ALL_36]
    kept = read(projector=ALL_36, counts=mirrored, y=COUNTS.values())
    assert kept.fit.cause == "handedness" and "--column counts=y" in kept.warnings[0]


def test_what_is_worked_out_from_the_counts_is_not_taken_for_them():
    counts = np.array(list(COUNTS.values()))
    marginals = np.array([counts.reshape(6, 6)[:, :2].sum(1), counts.reshape(6, 6)[:2].sum(0)])
    accidentals = (np.outer(*marginals).ravel() / 1e6).round()
    result = read(what=ALL_36, p=np.sqrt(counts).round(1), q=counts / 7, r=counts, u=accidentals)
    assert result.columns["counts"] == "r" and not result.warnings


def test_a_net_column_gives_the_accidentals():
    counts = np.array(list(COUNTS.values()))
    assert "--column net=corrected" in read(projector=ALL_36, counts=counts + 900, corrected=counts).warnings[0]
    result = read(projector=ALL_36, counts=counts + 900, corrected=counts, flags={"column": "net=corrected"})
    assert distance(result.rho, EXPECTED) < 0.003 and not result.warnings


def test_a_flag_that_would_not_work_is_not_suggested():
    (warning,) = read(projector=ALL_36, counts=COUNTS.values(), pulse_time=[0] * 36).warnings
    assert "looks like a dwell" in warning and "--" not in warning


def test_sixteen_rows_that_fit_with_a_dwell_and_with_a_clock_are_refused(cli):
    seconds = np.linspace(10, 12, 16).round(2)
    counts = np.array(list(mean_counts(noisy(KET, 0.6), 1e4, JAMES).values())) * seconds
    path = save_table("rising.csv", ["projector", "counts", "time"], [JAMES, counts.round(), seconds])
    (clock, _), (dwell, _) = ways(cli, path, "--target", STATE)
    assert "as a clock" in clock and "as the dwell, it gives a fidelity of 0.550" in dwell
    unknown = read(projector=JAMES, counts=counts.round(), z=seconds[::-1].round())
    assert "--column seconds=z" in unknown.warnings[0]


def test_a_dash_is_a_sign_where_the_counts_say_so():
    names = {"D": "+45", "A": "-45"}
    labels = [f"{a}-{b}" if a + b in ("HH", "HV") else names.get(a, a) + names.get(b, b) for a, b in ALL_36]
    result = read(projector=labels, counts=COUNTS.values())
    assert distance(result.rho, EXPECTED) < 1e-4 and "--dash sign" in result.notes[1]


def analyser_ket(first, first_deg, second_deg):
    """Return the state that passes two plates and then a polariser at H."""

    def plate(phase, angle_deg):
        cos, sin = np.cos(np.radians(angle_deg)), np.sin(np.radians(angle_deg))
        turn = np.array([[cos, -sin], [sin, cos]])
        return turn @ np.diag([1, phase]) @ turn.T

    phases = (1j, -1) if first == "qwp" else (-1, 1j)
    return (plate(phases[1], second_deg) @ plate(phases[0], first_deg))[0].conj()


def by_plates(first, settings):
    kets = [np.kron(analyser_ket(first, *a), analyser_ket(first, *b)) for a, b in product(settings, repeat=2)]
    angles = [(*a, *b) for a, b in product(settings, repeat=2)]
    return [*zip(*angles, strict=True), [round(1e6 * np.trace(pure(ket) @ RHO).real) for ket in kets]]


def test_the_order_of_the_plates_and_plates_under_unknown_headings():
    half_first = by_plates("hwp", [(0, 0), (45, 0), (22.5, 0), (67.5, 0), (0, 45), (0, 135)])
    result = labctl.reconstruct(save_table("h.csv", ["hwp1", "qwp1", "hwp2", "qwp2", "cc"], half_first), resamples=0)
    assert distance(result.rho, RHO) < 1e-4 and "--first-plate hwp" in result.warnings[0]
    usual = by_plates("qwp", [(0, 0), (0, 45), (45, 22.5), (45, 67.5), (0, 22.5), (0, 67.5)])
    assert distance(labctl.reconstruct(save_table("q.csv", "jkuvw", usual), resamples=0).rho, RHO) < 1e-4


def test_plates_with_four_ports():
    settings, rows = [(0, 0), (45, 22.5), (0, 22.5)], []
    for a, b in product(settings, repeat=2):
        kets = [[analyser_ket("qwp", quarter, half + turn) for turn in (0, 45)] for quarter, half in (a, b)]
        rows.append([*a, *b, *(round(1e6 * np.trace(pure(np.kron(*each)) @ RHO).real) for each in product(*kets))])
    path = save_table("p.csv", ["qwp_a", "hwp_a", "qwp_b", "hwp_b", "TT", "TR", "RT", "RR"], zip(*rows, strict=True))
    assert distance(labctl.reconstruct(path, resamples=0).rho, RHO) < 1e-4


def test_a_long_table_is_judged_by_a_sample_and_read_whole():
    rng = np.random.default_rng(3)
    counts = rng.poisson(np.tile(list(mean_counts(RHO, 200, ALL_36).values()), 50))
    result = read(what=ALL_36 * 50, x=rng.poisson(9000, 1800), y=counts)
    assert sum(row.counts for row in result.fit.rows) == counts.sum() and distance(result.rho, RHO) < 0.02


def test_workbooks(cli):
    rows = [["projector", "counts"], *COUNTS.items()]
    assert distance(labctl.reconstruct(workbook(rows, notes=[["Pump", "40 mW"]]), resamples=0).rho, EXPECTED) < 1e-4
    assert len(ways(cli, workbook(rows, again=rows, notes=[["Pump", "40 mW"]]))) == 2
    assert "'2.482' is ambiguous" in refusal(workbook([rows[0], ["HH", "2.482"], *rows[2:]]))


def test_a_message_blames_an_ambiguous_number_only_if_there_is_one():
    lines = [f"{label},{n}" for label, n in COUNTS.items()]
    Path("long.csv").write_text("\n".join(["projector,counts", *lines[:5], "HL,12,again", *lines[6:]]))
    assert refusal("long.csv") == "long.csv:7: this row has 3 cells, for 2 columns."
    assert "'n/a' is not a number" in refusal(save_table("t.csv", "xyz", [ALL_36, STEADY, ["n/a", *STEADY[1:] % 999]]))
    assert "cannot determine" in refusal(save_table("t.csv", "xyz", [ALL_36[:12], STEADY[:12], STEADY[:12] % 999]))
    assert "hardly change" in refusal(save_table("t.csv", "xyz", [ALL_36, STEADY, STEADY[::-1]]))
    assert "no rows of counts" in refusal(save_table("t.csv", "xyz", [[], [], []]))
    assert "limit of 10000 cells" in refusal(save_table("t.csv", range(10_001), [[1, 2]] * 10_001))


def test_accidentals_under_an_unknown_heading_are_noticed():
    chance = np.random.default_rng(0).poisson(700, 36)
    result = read(projector=ALL_36, counts=np.add(list(COUNTS.values()), 700), zz=chance)
    assert "--column background=zz" in result.warnings[0]


def test_a_nearly_mixed_state_keeps_its_dwell():
    seconds = np.array([1, 1, 4, 1, 2, 1])
    result = read(projector="HVDARL", counts=np.array([535, 465, 500, 500, 510, 490]) * seconds, seconds=seconds)
    assert result.stokes == pytest.approx([0.07, 0, 0.02], abs=1e-3)


def test_ports_that_are_headed_like_repeats_or_like_the_counts():
    path = save_table("ports.csv", ["basis", "N11", "N12", "N21", "N22"], zip(*BY_BASIS, strict=True))
    assert "--ports N11,N12,N21,N22" in refusal(path)


def test_one_photons_plates_are_not_taken_for_a_fringe():
    settings, ket = [(0, 0), (0, 45), (45, 22.5), (45, 67.5), (0, 22.5), (0, 67.5)], np.array([0.8, 0.36 + 0.48j])
    counts = [round(1e5 * abs(analyser_ket("qwp", *each).conj() @ ket) ** 2) for each in settings]
    result = curve(
        QWP=[each[0] for each in settings], HWP=[each[1] for each in settings], Counts=counts, flags={"resamples": 0}
    )
    assert distance(result.rho, pure(ket)) < 1e-3


def test_two_states_that_differ_by_little_more_than_their_noise_are_still_two():
    near = [np.round(list(mean_counts(noisy(KET, mix), 1000, ALL_36).values())) for mix in (0.05, 0.13)]
    assert "in 2 ways" in refusal(save_table("near.csv", "xyz", [ALL_36, *near]))


def test_labels_that_contradict_the_plates_are_a_warning():
    """Polarisers that pass V see the opposite of each setting, and the counts fit another state just as well."""
    settings = [(0, 0), (0, 45), (45, 22.5), (45, 67.5), (0, 22.5), (0, 67.5)]
    kets = {letter: product_ket(letter + "H")[::2] for letter in "HVDARL"}
    seen = [max(kets, key=lambda k: abs(kets[k].conj() @ analyser_ket("qwp", *at))) for at in settings]
    *angles, counts = by_plates("qwp", settings)
    names, turned = ["Mode 1", "Mode 2", "q1", "h1", "q2", "h2", "n"], np.add(angles, [[0], [45], [0], [45]])
    labels = list(zip(*product(seen, repeat=2), strict=True))
    assert not labctl.reconstruct(save_table("agree.csv", names, [*labels, *angles, counts]), resamples=0).warnings
    path = save_table("differ.csv", names, [*labels, *turned, counts])
    assert "--column photon1=1 --column photon2=2" in labctl.reconstruct(path, resamples=0).warnings[0]
    assert distance(labctl.reconstruct(path, column=["photon1=1", "photon2=2"], resamples=0).rho, RHO) < 1e-4


def test_a_second_table_is_named_as_the_cause():
    grid = [["", *"HVDARL"], *([a, *(COUNTS[a + b] for b in "HVDARL")] for a in "HVDARL")]
    chance = [["Accidentals"], grid[0], *([a, *[400] * 6] for a in "HVDARL")]
    assert "a second table, titled 'Accidentals'" in (said := refusal(workbook(grid + chance))) and "--by" not in said
    assert "'Estimated accidentals'" in refusal(workbook([*grid, ["Estimated accidentals"], *chance[1:]]))
    assert "second table" in refusal(workbook([*grid, ["Coincidences (accidental)"], *chance[1:]]))
    assert "--by block" in refusal(workbook([*grid, ["Accidentals removed"], *chance[1:]]))
    assert "--by block" in refusal(workbook([*grid, ["Background (subtracted)"], *chance[1:]]))
    assert "second table" in refusal(workbook([*grid, ["Accidentals (not subtracted)"], *chance[1:]]))
    assert "titled 'Accidentals'" in refusal(workbook([["Coincidences", "Accidentals"], *grid, *chance[1:]]))
    other = [["Background subtracted"], *([label, COUNTS[label[::-1]]] for label in ALL_36)]
    assert "--by block" in refusal(workbook([["projector", "counts"], *COUNTS.items(), *other]))
    counts = list(COUNTS.values())
    halves = save_table("side.csv", ["setting", "counts"] * 2, [ALL_36[:18], counts[:18], ALL_36[18:], counts[18:]])
    assert "tables side by side" in refusal(halves)


@pytest.mark.parametrize("heading", ["counts net", "integrated net", "Integrated counts net"])
def test_net_counts_are_no_dwell(heading):
    counts = np.array(list(COUNTS.values()))
    assert "--column net=3" in read(projector=ALL_36, counts=counts + 900, **{heading: counts}).warnings[0]


@pytest.mark.parametrize("heading", ["Coinc (delayed)", "Uncorrelated", "expected coincidences"])
def test_small_steady_counts_may_be_accidentals_even_if_headed_like_coincidences(heading):
    chance = np.random.default_rng(0).poisson(300, (2, 36))
    result = read(setting=COUNTS, coinc=[*COUNTS.values()] + chance[0], **{heading: chance[1]})
    assert "looks like accidentals" in result.warnings[0]


def test_the_column_that_tells_states_apart_is_not_taken_for_accidentals():
    rows = [[power, label, count] for power in (100, 110, 120) for label, count in COUNTS.items()]
    results = read(
        flags={"by": "power"}, **dict(zip(("power", "basis", "counts"), zip(*rows, strict=True), strict=True))
    )
    assert [each.warnings for each in results] == [[]] * 3


def test_counts_beside_their_probabilities_are_no_singles_but_counts_beside_another_rate_may_be():
    counts = np.array([*COUNTS.values()])
    assert not read(basis=COUNTS, counts=counts, probability=(counts / 2e4).round(4)).warnings
    larger = np.array([1e6 * (1 + 0.3 * (label[0] == "H") - 0.3 * (label[0] == "V")) for label in COUNTS]).round()
    assert "--column counts=x" in " ".join(read(basis=COUNTS, counts=larger, x=(counts / 7).round(2)).warnings)


@pytest.mark.parametrize(("heading", "is_doubted"), [("rate", False), ("x", True)])
def test_a_tenth_of_the_counts_may_be_the_coincidences_unless_it_is_their_rate(heading, is_doubted):
    counts = np.array([*COUNTS.values()])
    warnings = read(basis=COUNTS, counts=counts, **{heading: (counts / 10).round()}).warnings
    assert ("far larger" in " ".join(warnings)) == is_doubted


def test_uncorrelated_counts_may_be_accidentals_even_if_they_are_constant():
    result = read(basis=COUNTS, counts=np.add([*COUNTS.values()], 300), uncorrelated=[300] * 36)
    assert "looks like accidentals" in result.warnings[0]


@pytest.mark.parametrize("heading", ["norm", "percent", "ratio", "prob"])
def test_a_steady_normalisation_is_not_taken_for_accidentals(heading):
    monitor = np.random.default_rng(0).poisson(100, 36)
    assert not read(basis=COUNTS, counts=COUNTS.values(), **{heading: monitor}).warnings


def test_a_sheet_of_each_detectors_singles_is_offered_only_as_such():
    rng = np.random.default_rng(0)
    singles = [[detector, label, int(rng.poisson(80000))] for detector in ("near", "far") for label in COUNTS]
    path = workbook([["basis", "counts"], *COUNTS.items()], Singles=[["detector", "basis", "counts"], *singles])
    assert re.search(r"--sheet Singles --by detector\n.*as singles would", refusal(path))


def test_labels_that_cannot_be_read_are_not_said_to_be_missing():
    path = save_table("odd.csv", ["setting", "counts"], [[f"{a}s{b}i" for a, b in COUNTS], COUNTS.values()])
    assert "'HsHi', under 'setting', is not a projector" in (said := refusal(path)) and "--labels HVDARL" in said
    path = save_table("odd.csv", ["setting", "counts"], [[each.replace("D", "Q") for each in COUNTS], COUNTS.values()])
    assert "'HQ'" in refusal(path)
    path = save_table("odd.csv", ["setting", "counts"], [[*"HVDAQL"], [900, 100, 700, 300, 600, 400]])
    assert "'Q'" in refusal(path)


def test_rates_of_a_drifting_source_keep_their_measured_dwell():
    rng = np.random.default_rng(0)
    dwell_s = rng.normal(30, 0.1, 36).round(2)
    counts = rng.poisson(np.array([*COUNTS.values()]) * dwell_s * np.linspace(0.98, 1.02, 36))
    result = read(basis=COUNTS, seconds=dwell_s, rate=counts / dwell_s)
    assert result.fit.rows[0].counts == pytest.approx(counts[0]) and not result.fit.passed


@pytest.mark.parametrize("dwells", [2, 3])
def test_a_dwell_is_not_taken_as_the_counts_for_want_of_others(dwells):
    dwell_s = 10 * (1 + np.arange(36) % dwells)
    path = save_table("odd.csv", ["basis", "time", "cc error"], [COUNTS, dwell_s, dwell_s * [*COUNTS.values()]])
    assert "no column of numbers that could be their counts" in refusal(path)
    assert distance(labctl.reconstruct(path, column={"counts": "cc error"}, resamples=0).rho, RHO) < 0.02
