"""Calibrating from counts that a lab already has, with no bench time and no known states."""

from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from typing import Any, TypeVar, cast

import numpy as np
from scipy.special import chdtrc

from labctl.analysis.corrections import RATIO
from labctl.analysis.estimate import select
from labctl.analysis.positioned import Positioned
from labctl.analysis.statefit import StateFit
from labctl.bench.clock import stamp
from labctl.calibration.learning import Learnt, Sample, learn
from labctl.errors import InputError, choose
from labctl.files.durable import write_file
from labctl.flags import DatasetName
from labctl.flags.analysis import SelfCalibrationOptions
from labctl.optics.adjustable import Placed
from labctl.optics.labelled import MOST_SETTINGS, Labelled
from labctl.records.answers import LearntState, Refused, SelfCalibration
from labctl.records.calibrationfile import LEARNT, VERSION, Assumption, Calibration, layout_of, load_calibration
from labctl.records.calibrationpart import Part
from labctl.records.dataset import Dataset
from labctl.records.runfolder import RunFolder
from labctl.tomography import measures, states
from labctl.tomography.effects import CALIBRATION
from labctl.tomography.protocols import PROTOCOLS
from labctl.workflows.sources import MOST_FILES, as_state, check_exist, each_source, or_refused, read_each

T = TypeVar("T")


def self_calibrate(
    *sources: DatasetName | Sequence[DatasetName],
    out: str | Path,
    protocol: str | None = None,
    right_circular: str | None = None,
    report: bool = True,
    **reading: Any,
) -> SelfCalibration:
    """Learn the analysers from count files, run folders, folders of them or ``paper:all``, into ``out``.

    ``reading`` is what `reconstruct` takes to read a table, such as ``column`` or ``sheet``.
    """
    options = SelfCalibrationOptions(
        out=out, protocol=protocol, right_circular=right_circular, report=report, **reading
    )
    path = Path(out).expanduser()
    _check_free(path)
    names = each_source(
        name for given in sources for name in ([given] if isinstance(given, str | Path | Mapping) else cast(Any, given))
    )
    if not 0 < len(names) <= MOST_FILES:
        raise InputError(f"Give between 1 and {MOST_FILES} sources of counts, not {len(names)}.")
    opened, doubts = _opened(names, options)
    opened = [each.by_labels or each for each in opened]
    samples = _samples(opened, protocol and choose("protocol", protocol, PROTOCOLS))
    try:
        learnt = learn(samples)
    except InputError as refusal:
        raise InputError(" ".join([str(refusal), *doubts[:1]])) from None
    calibration = _calibration(samples, learnt)
    page = path.with_suffix(".html") if report else None
    result = SelfCalibration(
        out=str(path),
        page=str(page) if page else None,
        origin=next((each.origin for each in opened if each.origin in ("simulated", "emulated")), opened[0].origin),
        model="positions" if calibration.bench else "labels",
        confirmed=learnt.confirmed,
        deviance_before=float(np.median([each.deviance for each in learnt.before])),
        deviance_left_out=float(np.median([each.deviance for each in learnt.left_out])),
        dof=int(np.median([each.dof for each in learnt.before])),
        blind_directions=len(learnt.blind),
        states=[_state(sample.dataset, learnt, n) for n, sample in enumerate(samples)],
        notes=[f"{each.assumed} To settle it: {each.check}" for each in _assumptions(learnt)],
        warnings=[*doubts, *_warnings(samples, learnt)],
    )
    write_file(path, calibration.to_yaml())
    if page:
        from labctl.views.selfcalibration import self_calibration_page  # matplotlib is slow to import

        write_file(page, self_calibration_page(result, learnt, calibration))
    return result


def _opened(names: Sequence[DatasetName], options: SelfCalibrationOptions) -> tuple[list[Dataset], list[str]]:
    """Return every state that can be read, and warnings of the rest and of any that may be misread."""

    def states_in(name: DatasetName) -> list[Dataset]:
        found = [as_state(each, options) for each in read_each(name, options)]
        for each in found:
            select(each, None)  # This refuses rows that give no state.
        return found

    check_exist(names)
    tried = [or_refused(name, partial(states_in, name)) for name in names]
    opened = [dataset for each in tried if not isinstance(each, Refused) for dataset in each]
    refused = [each for each in tried if isinstance(each, Refused)]
    if not opened:
        raise InputError(refused[0].error)
    warned = dict[str, list[str]]()
    for dataset in opened:
        for warning in dataset.warnings if dataset.layout else ():
            warned.setdefault(warning, []).append(dataset.name)
    warnings = [f"{each.source} was left out. {each.error}" for each in refused]
    warnings += [f"{first}{f' and {len(more)} more' * bool(more)}: {text}" for text, (first, *more) in warned.items()]
    return opened, warnings


def _check_free(path: Path) -> None:
    if path.suffix.lower() in (".html", ".htm"):
        raise InputError(f"--out names the calibration, such as {path.stem}.yaml. Its page goes beside it.")
    try:
        is_ours = not path.exists() or bool(load_calibration(path).learnt_from)
    except InputError:
        is_ours = False
    if not is_ours:
        raise InputError(f"{path} exists, and is not an earlier self-calibration. Choose another --out.")


def _samples(datasets: Sequence[Dataset], protocol: str | None) -> list[Sample]:
    if tables := [dataset for dataset in datasets if dataset.model is None]:
        if len(tables) < len(datasets):
            raise InputError(
                f"{tables[0].name} has only labels, and the run folders have positions. Give one kind or the other; "
                "each run's counts.csv is of the first."
            )
    else:
        _check_one_bench(datasets)
    samples, models = [], dict[bytes, Labelled]()
    for dataset in datasets:
        if dataset.photons != 2:
            raise InputError(f"{dataset.name} holds one photon, and this needs two.")
        rows = select(dataset, protocol)[0].without(CALIBRATION)
        if dataset.model:
            samples.append(Sample(dataset, rows, Placed.of(rows, dataset.model, rows.number)))
            continue
        if (key := rows.operators.tobytes()) not in models:
            models[key] = Labelled(rows.operators, rows.bell)
        if len(models[key].settings) > MOST_SETTINGS:
            raise InputError(
                f"{dataset.name} has more than the limit of {MOST_SETTINGS} different settings of the analysers."
            )
        samples.append(
            Sample(dataset, rows, Placed.of(rows, models[key], np.arange(len(rows.counts)))).with_own_ratio()
        )
    return samples


def _check_one_bench(datasets: Sequence[Dataset]) -> None:
    def described(dataset: Dataset) -> dict[str, Any]:
        folder = RunFolder(Path(dataset.name))
        bench = folder.bench_file.bench
        return {
            "name": bench.name,
            "origin": dataset.origin,
            "devices": folder.manifest.identities,
            "layout": layout_of(bench),
            "axes": list(bench.axes),
            "detectors": bench.pairs,
        }

    first = described(datasets[0])
    for dataset in datasets[1:]:
        if changed := [key for key, value in described(dataset).items() if value != first[key]]:
            raise InputError(
                f"{dataset.name} and {datasets[0].name} were taken on benches that differ in {', '.join(changed)}."
            )


def _calibration(samples: Sequence[Sample], learnt: Learnt) -> Calibration:
    last = samples[-1].dataset
    handedness = next((each.dataset.right_circular for each in samples if each.dataset.right_circular), None)
    keys: dict[str, Any] = {"bench": "", "origin": "imported", "identities": {}, "parts": {}}
    keys["layout"] = {"right_circular": handedness} if handedness else {}
    if isinstance(last.model, Positioned):
        folder, bench = RunFolder(Path(last.name)), last.model.bench
        keys = {
            "bench": bench.name,
            "origin": last.origin,
            "identities": folder.manifest.identities,
            "layout": layout_of(bench),
        }
        keys["parts"] = dict(folder.calibration.parts) if folder.calibration else {}
        keys["tuning"] = folder.calibration.tuning if folder.calibration else None
    if learnt.confirmed:
        new = _part(learnt).made_on(last.model.bench) if isinstance(last.model, Positioned) else _part(learnt)
        keys["parts"] = {name: part for name, part in keys["parts"].items() if name != LEARNT} | {LEARNT: new}
    return Calibration(
        format="labctl-calibration",
        version=VERSION,
        learnt_from=tuple(each.dataset.name for each in _without(samples, learnt.strangers)),
        assumptions=tuple(_assumptions(learnt)),
        **keys,
    )


def _part(learnt: Learnt) -> Part:
    spreads = np.sqrt(np.diag(learnt.covariance))
    values = {
        name: {"value": round(learnt.values[name], 6), "error": float(f"{error:.6g}")}
        for name, error in zip(learnt.values, spreads, strict=True)
    }
    correlation = np.clip(learnt.covariance / np.outer(spreads, spreads), -1, 1).round(5) + 0.0
    after, left_out = (_without(fits, learnt.strangers) for fits in (learnt.after, learnt.left_out))
    if ratios := [each.solution.factors[0, each.places_of(RATIO)].item() for each in after if each.rows.effect(RATIO)]:
        # The next state's Bell rate is as uncertain as these were scattered.
        name = "bell.rate" if "bell.rate" in values else "bell_to_local"
        ratio, at = learnt.values[name] * float(np.exp(np.mean(ratios))), list(learnt.values).index(name)
        values[name] = {"value": round(ratio, 6), "error": round(ratio * max(float(np.std(ratios)), 0.002), 6)}
        correlation[at] = correlation[:, at] = np.eye(len(values))[at]
    deviance, dof = sum(each.deviance for each in left_out), sum(each.dof for each in left_out)
    keys = {
        "date": stamp(datetime.now(UTC)),
        "data": f"{len(after)} states",
        "deviance": round(deviance, 2),
        "dof": dof,
    }
    return Part.model_validate(
        keys | {"p_value": float(f"{chdtrc(dof, deviance):.3g}"), "values": values, "correlation": correlation.tolist()}
    )


def _without(each: Sequence[T], numbers: Sequence[int]) -> list[T]:
    return [item for n, item in enumerate(each) if n not in numbers]


def _warnings(samples: Sequence[Sample], learnt: Learnt) -> list[str]:
    found = ["The fit did not converge, so the values may not be the likeliest."] * (not learnt.has_converged)
    if names := [samples[n].dataset.name for n in learnt.strangers]:
        found.append(
            f"These seem to be from another bench, or from this one after a change: {', '.join(names)}. What the other "
            "states teach does not fit them, so they were left out. Do not use this calibration for them."
        )
    return found


def _assumptions(learnt: Learnt) -> list[Assumption]:
    found = [
        Assumption(
            assumed="The frame is the nominal one: on average, each arm's analysers point where they should. Unknown "
            "states cannot show a turn of a whole arm. It would change fidelities, but not purity or entanglement.",
            check="Measure one state that you know, or run labctl calibrate.",
        )
    ]
    if learnt.blind:
        shares: dict[str, float] = {}
        for direction in learnt.blind:
            for name, share in direction.items():
                shares[_owner(name)] = shares.get(_owner(name), 0) + share
        chief = [owner for owner in sorted(shares, key=lambda owner: -shares[owner]) if shares[owner] > 0.4][:6]
        found.append(
            Assumption(
                assumed=f"These states leave {len(learnt.blind)} further directions blind, since an error along one "
                f"looks like a change of every state. They lie mostly in {', '.join(chief or shares)}. They were kept "
                "as small as the rest allows, and the error bars carry them.",
                check="Run labctl calibrate, which uses known light and many more settings.",
            )
        )
    return found


def _owner(name: str) -> str:
    if not name.startswith(("a.", "b.", "bell.")):
        return name
    what = "efficiencies" if name.endswith("efficiency") else "directions"
    return f"the {what} of {'the Bell projectors' if name.startswith('bell.') else 'arm ' + name[0].upper()}"


def _state(dataset: Dataset, learnt: Learnt, number: int) -> LearntState:
    target = states.parse(dataset.target) if dataset.target else None

    def measured(fit: StateFit) -> dict[str, float]:
        return {name: float(value) for name, value in measures.measure(fit.rho, target).items()}

    before = measured(learnt.before[number])
    after = measured(learnt.after[number]) if learnt.confirmed and number not in learnt.strangers else before
    return LearntState(
        source=dataset.name,
        from_another_bench=number in learnt.strangers,
        deviance_before=learnt.before[number].deviance,
        deviance_left_out=learnt.left_out[number].deviance,
        fidelity_before=before.get("fidelity"),
        fidelity=after.get("fidelity"),
        purity_before=before["purity"],
        purity=after["purity"],
        concurrence_before=before["concurrence"],
        concurrence=after["concurrence"],
    )
