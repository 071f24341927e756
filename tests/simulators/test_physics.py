"""The twins against the closed forms of the design's conventions."""

import numpy as np
import pytest
from helpers import KET, PREPARERS, STATE, bench_like

from labctl.bench.benchfile import load_bench
from labctl.bench.rigs import Simulated
from labctl.bench.station import Station

T, OVERLAP = 0.47, 0.9
# Both plates at zero leave H alone and turn V by -i, so the Bell term keeps its phase.
FLAT = {"qwp_a": 0, "hwp_a": 0, "qwp_b": 0, "hwp_b": 0}


def reading(mode, delay=2.0, seconds=1e4, state=STATE, **simulation):
    flaws = {"transmission": T, "overlap": OVERLAP, "pair_rate_hz": 1e4} | simulation
    file = load_bench(
        bench_like(
            "ideal", "b.yaml", PREPARERS, {"counter": {"window_ns": 10 * ("dark_hz" in flaws)}}, simulation=flaws
        )
    )
    with Station(file.bench, Simulated(0, emits=state).rig(file)) as station:
        station.move(FLAT | {"splitter": mode, "output_plate": mode, "delay": delay})
        return station.count(seconds)


def test_local_mode():
    assert reading(1).coincidences / 1e8 == pytest.approx(T**2 * abs(KET[0]) ** 2, rel=2e-3)


@pytest.mark.parametrize(("delay", "part"), [(2.0, 1), (2.04, 0.5), (3.0, 0)])
def test_bell_mode_across_the_dip(delay, part):
    hv, vh = 0.6 * np.exp(0.5j), -0.8
    expected = T**2 * 0.36 + (1 - T) ** 2 * 0.64 - 2 * OVERLAP * part * T * (1 - T) * (hv * vh).real
    counted = reading(2, delay, state=f"({hv.real}+{hv.imag}i)HV-0.8VH")
    assert counted.coincidences / 1e8 == pytest.approx(expected, rel=2e-3)


def test_dark_counts_make_accidentals():
    counted = reading(1, pair_rate_hz=0, dark_hz=1e5)
    assert counted.singles_a / 1e4 == pytest.approx(1e5, rel=1e-3)
    assert counted.coincidences / 1e4 == pytest.approx(1e5 * 1e5 * 10e-9, rel=0.01)


def test_losses():
    lossy = reading(1, efficiency_a=0.5, efficiency_b=0.2)
    assert lossy.coincidences == pytest.approx(0.1 * reading(1).coincidences, rel=0.01)


def test_the_splitters_phase_and_its_two_transmissions():
    hv, vh, t_v = 0.6 * np.exp(0.5j), -0.8, 0.58
    direct, swapped = np.sqrt(T * t_v) * hv, np.sqrt((1 - T) * (1 - t_v)) * vh * np.exp(1j * np.radians(70))
    expected = abs(direct) ** 2 + abs(swapped) ** 2 - 2 * OVERLAP * (direct * swapped.conjugate()).real
    counted = reading(2, state=f"({hv.real}+{hv.imag}i)HV-0.8VH", transmission_v=t_v, splitter_phase_deg=70)
    assert counted.coincidences / 1e8 == pytest.approx(expected, rel=2e-3)


def test_leak_wedge_and_the_output_plates_zero():
    assert reading(1, state="VH", leak_a=0.01).coincidences / 1e8 == pytest.approx(T**2 * 0.01, rel=0.01)
    wedged = reading(1, state="HH", flaws={"hwp_b": {"wedge": 0.05, "wedge_deg": 120}})
    assert wedged.coincidences / 1e8 == pytest.approx(T**2 * 0.975, rel=2e-3)
    turned = reading(2, delay=3.0, state="HH", flaws={"output_plate": {"zero_error": 3}})
    assert turned.coincidences / 1e8 == pytest.approx((T**2 + (1 - T) ** 2) * np.sin(np.radians(6)) ** 2, rel=0.01)


def test_dead_time():
    live = 1 / (1 + 1e4 * T * 5e-6)
    counted = reading(1, state="HH", dead_time_ns=5000)
    assert (counted.singles_a / 1e8, counted.coincidences / 1e8) == pytest.approx((T * live, (T * live) ** 2), rel=2e-3)


def test_a_turned_cube_an_eccentric_mount_and_a_fibres_own_wedge():
    def share(**simulation):
        return reading(1, state="HH", **simulation).coincidences / 1e8 / T**2

    assert share(cube_a_deg=10) == pytest.approx(np.cos(np.radians(10)) ** 2, rel=2e-3)
    eccentric = {"eccentricity": 8, "eccentricity_deg": 60}  # At 0° it errs by half of that.
    assert share(flaws={"hwp_b": eccentric}) == pytest.approx(np.cos(np.radians(2 * 4)) ** 2, rel=2e-3)
    assert share(flaws={"qwp_a": {"fibre_wedge": 0.1, "fibre_deg": {"A": 120}}}) == pytest.approx(0.95, rel=2e-3)


def test_changes_wait_for_their_time():
    changes = [{"what": "hwp_a", "by": 10}, {"what": "B", "by": 0.2}, {"what": "A", "by": -0.5, "from_s": 1e6}]
    counted = reading(1, state="HH", efficiency_b=0.5, changes=changes)
    assert counted.coincidences / 1e8 == pytest.approx(T**2 * 0.6 * np.cos(np.radians(20)) ** 2, rel=2e-3)


def test_what_is_new_at_each_gate_and_at_each_insertion():
    noise = {"pair_flicker": 0.03, "room_light_hz": 1e5, "room_light_flicker": 0.1, "bell_coupling_scatter": 0.06}
    file = load_bench(bench_like("ideal", "b.yaml", PREPARERS, simulation={"pair_rate_hz": 1e7} | noise))
    with Station(file.bench, Simulated(0, emits="HH").rig(file)) as station:
        station.move(FLAT | {"splitter": 1, "output_plate": 1, "delay": 3})
        local, bell = [station.count(1) for _ in range(200)], []
        for position in [2, 1] * 100:
            station.move({"splitter": position})
            bell += [station.count(1).coincidences] * (position == 2)
    pairs, singles = np.array([(each.coincidences, each.singles_a) for each in local]).T
    assert pairs.std() / pairs.mean() == pytest.approx(0.03, rel=0.15)
    assert singles.std() == pytest.approx(1e4, rel=0.15)
    assert np.std(bell) / np.mean(bell) == pytest.approx(np.hypot(0.03, 0.06), rel=0.2)
