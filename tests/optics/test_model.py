"""The model's operators against closed forms, and against a bench that is simulated in Fock space."""

import numpy as np
import pytest
from helpers import KET, PREPARERS, STATE, bench_like, pure
from otherbench import ACROSS, DETECTORS, PLATES, OtherBench

from labctl.bench.benchfile import load_bench
from labctl.optics.parameters import mirrored, optics_from, stated_values
from labctl.tomography.operators import to_coordinates, to_matrix

FLAT = dict.fromkeys(PLATES, 0.0)


def operators(at, mode, bench="dual", **changes):
    bench = load_bench(bench).bench
    optics, bell = optics_from(bench, stated_values(bench) | changes), np.array(mode == "bell")
    made = optics.operators(at | optics.modes_at(bell), bell)
    return dict(zip((*bench.pairs, *bench.detectors), to_matrix(np.vstack([made.pairs, made.singles])), strict=True))


@pytest.mark.parametrize("seed", range(5))
def test_the_outcomes_of_a_local_setting_sum_to_the_identity(seed):
    at = dict(zip(PLATES, np.random.default_rng(seed).uniform(0, 360, 4), strict=True))
    made = operators(at, "local", **{"qwp_a.retardance_waves": 0.3})
    assert sum(made[pair] for pair in ACROSS) == pytest.approx(np.eye(4))
    assert made["A"] == pytest.approx(made["A-B"] + made["A-B2"])
    assert made["B2"] == pytest.approx(made["A-B2"] + made["A2-B2"])
    assert not made["A-A2"].any() and not made["B-B2"].any()


@pytest.mark.parametrize(
    ("ket", "goes_to"),
    [
        ((0, 1, -1, 0), {"A-B": 0.5, "A2-B2": 0.5}),
        ((0, 1, 1, 0), {"A-A2": 0.5, "B-B2": 0.5}),
        ((1, 0, 0, 1), {}),
        ((1, 0, 0, -1), {}),
    ],
)
def test_a_bell_state_goes_where_the_textbook_says(ket, goes_to):
    made = operators(FLAT, "bell")
    # The scale is that of local mode, in which a 50:50 splitter leaves a quarter of the pairs.
    chances = {pair: (np.array(ket) @ made[pair] @ ket).real / 2 / 4 for pair in made if "-" in pair}
    assert chances == pytest.approx(dict.fromkeys(chances, 0) | goes_to)


@pytest.mark.parametrize("seed", range(4))
def test_every_flaw_against_the_fock_space_bench(seed):
    rng = np.random.default_rng(seed)
    other = OtherBench.drawn(
        seed, True, pairs=(*ACROSS, "A-A2", "B-B2"), dark_hz=0, window_ns=0, dead_ns=0, drift_per_s=0
    )
    path, (t_h, t_v) = other.plug_in(), other.transmission
    direct, swapped = t_h * t_v, (1 - t_h) * (1 - t_v)
    values = {f"{role}.zero_deg": zero for role, zero in other.zero_deg.items()} | {
        "transmission": (t_h + t_v) / 2,
        "splitter.transmission_h_less_v": t_h - t_v,
        "splitter.phase_deg": other.phase_deg,
        "dip.visibility": other.overlap * 2 * np.sqrt(direct * swapped) / (direct + swapped),
        "bell_to_local": (1 - other.bell_loss) * (direct + swapped) / t_h**2,
    }
    for role, (size, phase) in other.wedge.items():
        values[f"{role}.retardance_waves"] = other.retardance[role] * (0.25 if "q" in role else 0.5)
        values[f"{role}.wedge_cos"] = size * np.sin(np.radians(phase))
        values[f"{role}.wedge_sin"] = size * np.cos(np.radians(phase))
    for name, output in DETECTORS.items():
        leak = other.leak[output // 2]
        values[f"detector_{name.lower()}.leak"] = leak / (1 - leak)
        values[f"detector_{name.lower()}.efficiency"] = other.efficiency[output] / 0.2 * (1 - leak)
    other.emit(STATE)
    optics = optics_from(bench := load_bench(path).bench, stated_values(bench) | values | {"double_hits": 0.2 * t_h})
    for mode in ("local", "bell"):
        at = dict(zip(PLATES, rng.uniform(0, 360, 4), strict=True)) | optics.mode_positions(mode)
        for role, position in (at | {"delay": other.dip_mm}).items():
            other.move(role, position)
        reading, made = other.count(1e9), optics.operators(at, np.array(mode == "bell"))
        pairs, singles = (each @ to_coordinates(pure(KET)) * 1e9 * other.pair_hz for each in (made.pairs, made.singles))
        assert [each.coincidences for each in reading.outcomes] == pytest.approx(
            pairs * (0.2 * t_h) ** 2, rel=1e-4, abs=1
        )
        assert [reading.singles[name] for name in bench.detectors] == pytest.approx(singles * 0.2 * t_h, rel=1e-4)


def test_the_mirror_image_of_a_bench_measures_the_conjugate():
    at = dict(zip(PLATES, (12.0, 31.0, 77.0, 140.0), strict=True))
    flaws = {"hwp_a.retardance_waves": 0.47, "qwp_b.retardance_waves": 0.27, "splitter.phase_deg": 50.0}
    values = stated_values(load_bench("dual").bench) | flaws
    for name, operator in operators(at, "bell", **mirrored(values, "ab")).items():
        assert operator == pytest.approx(operators(at, "bell", **values)[name].conj())


def test_a_turning_polariser_follows_malus():
    path = bench_like(
        "ideal",
        "b.yaml",
        (*PREPARERS, "qwp", "hwp", "splitter", "output_plate"),
        {f"polariser_{arm}": {"driver": "twin"} for arm in "ab"},
    )
    a, b = (np.array([np.cos(angle), np.sin(angle)]) for angle in np.radians([20, 125]))
    assert operators({"polariser_a": 20, "polariser_b": 125}, "local", path)["A-B"] == pytest.approx(
        pure(np.kron(a, b))
    )
