"""How surely, and in how much bench time, commissioning names the faults of the first day."""

import tempfile
from contextlib import chdir
from functools import partial

import numpy as np
from firstday import KINDS, commission, with_fault, worn
from measuring import Figure, in_parallel

from labctl.bench.readings import PAIRS

BENCHES = 30


def trial(kind, seed, state=None, **changes):
    """Return whether exactly that fault was named, the minutes, and what was found. Every third has four detectors."""
    fault, name, roles = (
        with_fault(kind, np.random.default_rng([seed, KINDS.index(kind)])) if kind else ({}, None, None)
    )
    bench = worn(seed, **fault, **changes, **({"pairs": PAIRS} if seed % 3 == 2 else {}))
    bench.emit(state or "HH", 0.02)
    with tempfile.TemporaryDirectory(dir=".") as scratch, chdir(scratch):
        result, seconds = commission(bench, state)
    found = result.findings
    is_right = (
        result.passed if not kind else len(found) == 1 and found[0].fault == name and roles <= set(found[0].roles)
    )
    return is_right, seconds / 60, [(each.fault, *each.roles) for each in found]


def figures(title, is_required, **changes):
    minutes = {}
    for kind in (None, *KINDS):
        rights, minutes[kind], found = zip(*in_parallel(partial(trial, kind, **changes), range(BENCHES)), strict=True)
        wrong = "; ".join(f"{seed}: {each}" for seed, each in enumerate(found) if not rights[seed])
        if kind:
            yield Figure(f"{title}: {kind}, named", np.mean(rights), least=0.95 if is_required else None, note=wrong)
        else:
            yield Figure(f"{title}: sound benches blamed, of {BENCHES}", rights.count(False), most=1, note=wrong)
    yield Figure(f"{title}: minutes on a sound bench, median", np.median(minutes[None]), note="aim 4")
    yield Figure(f"{title}: minutes, the most of all", np.max(list(minutes.values())), most=10)


def with_singles():
    yield from figures("HH", is_required=True)


def without_singles():
    yield from figures("HH, no singles", is_required=False, has_singles=False)


def entangled():
    yield from figures("Phi+", is_required=False, state="Phi+")


BENCHMARKS = [with_singles, without_singles, entangled]
