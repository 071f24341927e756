"""Taking each basis once, on a bench where one setting counts several projectors."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from labctl.sequencer.layout import Layout, Visit
from labctl.tomography import states
from labctl.tomography.measurements import projector
from labctl.tomography.operators import Array, density


def merge_bases(layout: Layout, wanted: Sequence[Visit]) -> list[Visit]:
    """Return the fewest visits that count each wanted projector as often as it is listed, for the longest dwell."""
    if len(layout.optics.bench.pairs) == 1:
        return list(wanted)
    visits: list[Visit] = []
    unclaimed: dict[bytes, list[int]] = defaultdict(list)  # for each projector, the visits that count it anyway
    open_keys = Counter(_key(projector(visit.projector)) for visit in wanted)
    passed: Counter[tuple[int, bytes]] = Counter()
    for visit in wanted:
        key = _key(projector(visit.projector))
        open_keys[key] -= 1
        if unclaimed[key]:
            at = unclaimed[key].pop(0)
            visits[at] = replace(visits[at], dwell_s=max(visits[at].dwell_s, visit.dwell_s))
            continue
        if visit.mode == "local":
            chosen, labels = _swap_ports(layout, visit, passed)
        else:
            chosen, labels = _with_partner(layout, visit, {k for k, n in open_keys.items() if n > len(unclaimed[k])})
        for other in {_key(projector(label)) for label in labels} - {key}:
            unclaimed[other].append(len(visits))
        visits.append(chosen)
    is_calibrated = any(detector.efficiency != 1 for detector in layout.optics.detectors)
    return visits if is_calibrated or _shows_efficiencies(layout, visits) else _both_ways(layout, visits)


def _shows_efficiencies(layout: Layout, visits: Sequence[Visit]) -> bool:
    """Tell whether each arm with two detectors has sent some polarization to the one, and then to the other."""
    passed = {photon for visit in visits if visit.mode == "local" for photon in _photons(visit.projector)}
    opposite = {photon for visit in visits if visit.mode == "local" for photon in _photons(visit.projector, port=1)}
    sides = {side for side, name in enumerate(("A2", "B2")) if name in layout.optics.bench.detectors}
    return sides <= {side for side, _ in passed & opposite}


def _both_ways(layout: Layout, visits: Sequence[Visit]) -> list[Visit]:
    """Count each local basis for half its time as it is, and for half with the detectors' parts swapped."""
    if sum(visit.mode == "local" for visit in visits) < 3:  # too few for a state, so the counts are wanted as they are
        return list(visits)
    split = []
    for visit in visits:
        if visit.mode == "bell":
            split.append(visit)
            continue
        half_s, swapped = max(visit.dwell_s / 2, 0.001), _basis(layout, visit)[-1]
        split += [replace(visit, dwell_s=half_s), layout.visit(swapped, half_s, visit.purpose, visit.protocol)]
    return split


def _photons(label: str, port: int = 0) -> list[tuple[int, bytes]]:
    """Name what each arm sends to its first detector or, at ``port`` 1, to its second."""
    return [(side, _key(density(kets[port]))) for side, kets in enumerate(states.schmidt(states.parse(label))[1:])]


def _basis(layout: Layout, visit: Visit) -> list[str]:
    return [visit.projector, *layout.further(replace(visit, options=visit.options[:1]))[0].values()]


def _swap_ports(layout: Layout, visit: Visit, passed: Counter[tuple[int, bytes]]) -> tuple[Visit, list[str]]:
    """Turn a basis so that each polarization goes now to the one detector and now to the other.

    Otherwise a weak detector could not be told from a polarized photon.
    """

    first = min(_basis(layout, visit), key=lambda label: sum(passed[photon] for photon in _photons(label)))
    chosen = layout.visit(first, visit.dwell_s, visit.purpose, visit.protocol)
    # A counter that lacks one of the four pairs would lose a projector by the turn.
    if {_key(projector(label)) for label in _basis(layout, chosen)} != {
        _key(projector(label)) for label in _basis(layout, visit)
    }:
        chosen = visit
    passed.update(_photons(chosen.projector))
    return chosen, _basis(layout, chosen)


def _with_partner(layout: Layout, visit: Visit, still_wanted: set[bytes]) -> tuple[Visit, list[str]]:
    """Keep those settings of a Bell projector at which the pairs within the arms count another that is wanted."""
    partners = [further.get("A-A2") or further.get("B-B2") for further in layout.further(visit)]
    for partner in dict.fromkeys(filter(None, partners)):
        if _key(projector(partner)) in still_wanted:
            return replace(visit, options=visit.options[np.array(partners) == partner]), [partner]
    return visit, []


def _key(operator: Array) -> bytes:
    """Return what two spellings of one projector have in common."""
    return bytes((np.round(operator, 4) + 0.0).tobytes())
