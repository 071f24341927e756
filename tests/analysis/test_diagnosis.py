import copy
import json

import faults
import numpy as np
import pytest
from helpers import KET, PREPARERS, ROOT, STATE, Trial, bench_like, concurrence, distance, noisy, save, written

import labctl
from labctl.analysis import estimate
from labctl.tomography import states
from labctl.tomography.protocols import PROTOCOLS

LAB_FILES = ROOT / "tests" / "data" / "lab-files" / "noisy"


@pytest.mark.parametrize("cause", faults.CAUSES)
def test_a_planted_fault_is_named(cause):
    fits = [labctl.reconstruct(faults.planted(cause, seed)[0], resamples=0).fit for seed in range(10)]
    named = [fit.cause for fit in fits if not fit.passed]
    assert len(named) >= 5 and named.count(cause) >= len(named) - 1


def test_the_explanation_gives_size_share_effect_and_remedy():
    rng = np.random.default_rng(0)
    expected = faults.means(noisy(KET, 0.1), 1e7) * np.outer(np.tile([1, 0.8], 3), np.tile([1, 0.9], 3)).ravel()
    text = labctl.reconstruct(faults.drawn(rng, expected), target=STATE).fit.explanation
    assert "20% in arm A and 10% in arm B" in text and "100% of the misfit" in text
    assert "to 0.925" in text and "efficiency" in text
    counts = faults.drawn(rng, faults.means(noisy(KET, 0.1), 1e4))
    assert (
        f"Row 9 (VD) has {counts['VD'] * 10} counts"
        in labctl.reconstruct(counts | {"VD": counts["VD"] * 10}).fit.explanation
    )


def test_scatter_with_no_pattern_is_unknown_and_still_widens_the_errors():
    rng = np.random.default_rng(1)
    tables = [faults.drawn(rng, faults.means(noisy(KET, 0.3), 1e5) * rng.normal(1, 0.05, 36)) for _ in range(12)]
    results = [labctl.reconstruct(table, target=STATE, resamples=50) for table in tables]
    assert [each.fit.cause for each in results].count("unknown") >= 10
    assert sum(each.intervals.fidelity[0] < 0.775 < each.intervals.fidelity[1] for each in results) >= 10


def test_causes_that_cannot_be_told_apart_are_said_to_be_so():
    # With 16 rows a negative eigenvalue is the only symptom, and several flaws could make one.
    labels = labctl.tomography.protocols.PROTOCOLS["jkmw"].projectors
    counts = faults.drawn(np.random.default_rng(0), faults.means(noisy(KET, 0), 2e4, labels=labels), labels)
    fit = labctl.reconstruct(counts | {"DD": round(counts["DD"] * 1.15)}).fit
    assert not fit.passed and "cannot tell it from" in fit.explanation


def test_intervals_hold_under_misaligned_analysers_where_counting_noise_does_not():
    held = []
    for seed in range(14):
        rng = np.random.default_rng(seed)
        rho = faults.some_state(rng)
        result = labctl.reconstruct(
            faults.drawn(rng, faults.means(rho, 3e4, faults.misaligned(rng, by_plates=False))), resamples=60
        )
        for bars in (result.intervals, result.counting_intervals):
            held.append(
                bars.purity[0] < np.vdot(rho, rho).real < bars.purity[1]
                and bars.concurrence[0] < concurrence(rho) < bars.concurrence[1]
            )
    assert sum(held[::2]) >= 12 and sum(held[1::2]) <= 5


def test_the_error_of_a_failed_fit_includes_how_far_its_cause_would_move_the_result():
    """With so many counts a wrong Bell ratio is known exactly, and all of the error is that shift."""
    rho, labels = noisy(KET, 0.1), [*PROTOCOLS["standard"].projectors, "Phi+", "Psi-"]
    kets = {label: states.parse(label) for label in labels}
    counts = {
        label: 1e7 * np.vdot(ket, rho @ ket).real * (1 if label in PROTOCOLS["standard"].projectors else 1.3)
        for label, ket in kets.items()
    }
    result = labctl.reconstruct(counts, target=STATE, resamples=60)
    assert result.fit.cause == "bell"
    assert result.errors.fidelity == pytest.approx(abs(result.fidelity - 0.925), rel=0.2)


def test_a_harmless_misfit_widens_little_and_a_good_fit_not_at_all():
    rng = np.random.default_rng(0)
    expected = faults.means(noisy(KET, 0.1), 2e4)
    good = labctl.reconstruct(faults.drawn(rng, expected), target=STATE)
    assert good.fit.cause is None and good.to_json()["errors"] == good.to_json()["counting_errors"]
    uneven = labctl.reconstruct(
        faults.drawn(rng, expected * np.kron(rng.normal(1, 0.05, (3, 3)), np.ones((2, 2))).ravel()), target=STATE
    )
    assert (
        uneven.fit.cause == "rate" and uneven.fit.deviance > 200 and uneven.errors.fidelity < 1.6 * good.errors.fidelity
    )


@pytest.mark.parametrize(
    ("simulation", "cause"),
    [
        ({"flaws": {"qwp_b": {"zero_error": 3}}}, "analyser"),
        ({"flaws": {"qwp_b": {"zero_error": 90}}}, "handedness"),
        ({"overlap": 0.7}, "bell"),
        ({"splitter_phase_deg": 30}, "bell"),
        ({"rate_drift": 0.4, "drift_period_s": 6000}, "rate"),
    ],
)
def test_the_faults_of_a_run_are_named(simulation, cause):
    bench = bench_like("ideal", "b.yaml", PREPARERS, simulation=simulation)
    assert Trial("optimal", bench, STATE, mix=0.1, dwell_s=40).take(0)[0].fit.cause == cause


def test_the_papers_misfit_is_its_analysers():
    assert {labctl.reconstruct(f"paper:{n}", protocol="standard", resamples=0).fit.cause for n in range(1, 18)} == {
        "analyser"
    }


@pytest.mark.parametrize(
    ("name", "cause"), [("rate-differs-by-basis", "rate"), ("unequal-detectors", "detectors"), ("clean", None)]
)
def test_labs_files(name, cause):
    assert labctl.reconstruct(LAB_FILES / f"{name}.csv", resamples=0).fit.cause == cause


def test_without_resamples_the_diagnosis_waits_until_it_is_asked_for(monkeypatch):
    calls, diagnose = [], estimate.diagnose
    monkeypatch.setattr(estimate, "diagnose", lambda *given: (calls.append(1), diagnose(*given))[1])
    result = labctl.reconstruct("paper:4", resamples=0)
    assert not calls
    assert copy.deepcopy(result).fit["cause"] == json.loads(json.dumps(result.to_json()))["fit"]["cause"] == "analyser"
    assert len(calls) == 1


def test_a_failed_fit_names_a_row_that_is_far_too_low_first():
    counts = {a + b: 10_000 for a in "HVDALR" for b in "HVDALR"} | {"DL": 8_000}
    assert "Largest residuals in sigma: DL -" in labctl.reconstruct(counts, resamples=0).warnings[0]


def test_a_result_leads_with_what_a_student_wants(cli):
    lines = [line for line in cli("reconstruct", "paper:4", "--protocol", "jkmw").stdout.splitlines() if line]
    assert [line.split()[0] for line in lines[1:5]] == ["Fidelity", "Purity", "Concurrence", "The"]
    assert "worst-case bound for linear inversion" in " ".join(lines) and " dof" not in " ".join(lines)


def test_the_error_bars_of_a_failed_fit_of_sixteen_rows_are_near_its_real_error():
    # The counts are those of James, Kwiat, Munro and White, Phys. Rev. A 64, 052312 (2001).
    counts = [
        34749,
        324,
        35805,
        444,
        16324,
        17521,
        13441,
        16901,
        17932,
        32028,
        15132,
        17238,
        13171,
        17170,
        16722,
        33586,
    ]
    james = labctl.reconstruct(dict(zip(faults.JAMES, counts, strict=True)), target="Phi+")
    assert not james.fit.passed and 0.015 < james.errors.fidelity < 0.065  # Such tables really err by about 0.022.
    quoted, real = [], []
    for seed in range(30):
        table, ket, rho = faults.few_rows(16, faults.SPOILERS[seed // 2 % 4], seed)
        if not (result := labctl.reconstruct(table, target=written(ket), resamples=50)).fit.passed:
            quoted.append(result.errors.fidelity)
            real.append(result.fidelity - (ket.conj() @ rho @ ket).real)
    assert len(real) > 10 and 0.7 < np.linalg.norm(quoted) / np.linalg.norm(real) < 3


def test_a_short_table_allows_for_what_it_cannot_see_of_its_plates():
    quoted, real = [], []
    for seed in range(20, 40):
        table, _, rho = faults.few_rows(20, "plates", seed)
        if not (result := labctl.reconstruct(table, resamples=50)).fit.passed:
            quoted.append(result.errors.rho)
            real.append(result.rho - rho)
    assert len(real) > 4 and 0.7 < np.linalg.norm(quoted) / np.linalg.norm(real) < 3


def test_the_intervals_of_one_photon_keep_to_what_one_photon_can_have():
    intervals = labctl.reconstruct({"H": 6, "V": 5, "D": 4, "A": 7, "L": 5, "R": 5}).intervals
    assert intervals.purity[0] == 0.5 and intervals.entropy[1] == 1


def test_a_third_detector_makes_a_drifting_scan_no_worse():
    drifting = {"dark_hz": 1000, "rate_drift": -1, "drift_period_s": 6000}  # The rate falls by a quarter in a scan.
    sequence, errors = save("steady.yaml", protocol="optimal", reference={"every": 7}), []
    for has_third in (False, True):
        bench = bench_like("ideal", "b.yaml", PREPARERS, {"counter": {"second_a": has_third}}, simulation=drifting)
        taken = list(map(Trial(sequence, bench, STATE, mix=0.05).take, range(12)))
        errors.append(np.mean([distance(result.rho, truth) for result, truth, _ in taken]))
        assert sum(not result.fit.passed for result, *_ in taken) <= 1
    assert errors[1] < 1.1 * errors[0]
