"""The further columns of exported counts, which hold the model that the counts were fitted with.

Other programs can ignore them, since the usual ``efficiency`` includes all that was fitted. With them, labctl fits
the counts just as it did the first time. docs/formats.md describes each.
"""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import groupby
from typing import Any
from urllib.parse import quote_plus, unquote_plus

import numpy as np

from labctl.errors import InputError
from labctl.records.dataset import IN_FRAME, Dataset
from labctl.tomography import states
from labctl.tomography.effects import Effect, Use
from labctl.tomography.measurements import Measurements
from labctl.tomography.operators import Array, space_of
from labctl.tomography.protocols import PROTOCOLS

PREFIX, VERSION = "labctl_", 1
_FREE = "free"  # in a heading, for an effect that is fitted with no prior
_EFFECT = re.compile(rf"({_FREE}|{Use.FIT}|{Use.DOUBT}|{Use.NOISE})_(\w+)_\d+")
_EFFECT_DIGITS = 5
_LARGEST = 1e12  # of any number here. Only damage gives more.
_NUMBERS = ("bell_to_local", "observation_s", "calibration_age_s", "held_penalty")  # that all the rows share
_BETWEEN = "|"  # the parts of a cell. A comma or a space would mislead the simplest readers of the other columns.


def model_columns(dataset: Dataset) -> dict[str, list[Any]]:
    """Return the columns of a source whose effects are all gains."""
    rows, size = dataset.rows, len(dataset.rows.counts)
    elements = (rows.operators / _per_element(rows)).round(9) + 0.0
    warnings = _BETWEEN.join(map(quote_plus, dataset.warnings))
    columns: dict[str, Any] = {
        "run": [_about(dataset)] * size,
        "purpose": np.where(rows.reference, "reference", [name or "scan" for name in dataset.taken_for] or "scan"),
        "elapsed_s": rows.elapsed_s if rows.effects else None,
        "operator": [_BETWEEN.join(f"{x:.9g}" for x in each) for each in elements.tolist()],
        "gate": rows.gate,
        "rate_spread": rows.rate_spread,
        "fitted_gain": dataset.fitted_gain,
        "warnings": [warnings, *[_BETWEEN] * (size - 1)] if warnings and size else None,
    }
    for effect in rows.effects:
        is_free = effect.parameters[0].is_free
        for n, column in enumerate(effect.slopes.T if is_free else (effect.slopes * effect.spreads).T, 1):
            heading = f"{_FREE if is_free else effect.use}_{effect.cause}_{n}"
            columns[heading] = [float(f"{x:.{_EFFECT_DIGITS}g}") for x in column.tolist()]
    return {PREFIX + name: np.asarray(cells).tolist() for name, cells in columns.items() if cells is not None}


def _about(dataset: Dataset) -> str:
    """Write what holds for all the rows."""
    keys = {
        "version": VERSION,
        "target": re.sub(r"[\s|]", "", dataset.target or ""),
        "protocols": "+".join(dataset.protocols),
        "bell_to_local": dataset.bell_ratio,
        "observation_s": dataset.observation_s,
        "held_penalty": round(dataset.rows.held_penalty, 6),
        "bonus_rows": int(dataset.has_bonus_rows),
        "tuned_frame": int(dataset.in_frame),
        "calibration_age_s": None if dataset.calibration_age_s is None else str(dataset.calibration_age_s),
    }
    return _BETWEEN.join(f"{key}={value}" for key, value in keys.items() if value)


def model_heading(heading: str) -> str | None:
    """Return the name of one of these columns, however a spreadsheet has since spelt it."""
    name = re.sub(r"[\W_]+", "_", heading.strip().lower())
    return name if name.startswith(PREFIX) else None


def with_model(dataset: Dataset, columns: Mapping[str, Sequence[Any]]) -> Dataset:
    """Return a source that was read by its labels, with the model that these columns hold."""
    own = {name.removeprefix(PREFIX): [str(cell) for cell in cells] for name, cells in columns.items()}
    try:
        about = dict(each.split("=", 1) for each in own["run"][0].split(_BETWEEN))
        if int(about["version"]) > VERSION:
            raise InputError(f"{dataset.name} was written by a newer labctl. Upgrade labctl.")
        if len(set(own["run"])) > 1:
            raise ValueError("they are from several runs, each of which has its own file")
        rows, protocols = _rows(dataset.rows, own), tuple(filter(None, about.get("protocols", "").split("+")))
        if unknown := set(protocols) - set(PROTOCOLS):
            raise ValueError(f"{min(unknown)} is not a protocol")
        numbers = {key: float(about[key]) for key in _NUMBERS if key in about}
        if not 0 <= numbers.get("held_penalty", 0) < _LARGEST:
            raise ValueError("held_penalty is an impossible number")
    except (KeyError, ValueError) as problem:
        cause = f"{PREFIX}{problem.args[0]} is missing" if isinstance(problem, KeyError) else str(problem)[:200]
        raise InputError(
            f"{dataset.name}: its {PREFIX} columns cannot be used: {cause}. Export it again, or delete all those "
            "columns to read the rows by their projectors alone."
        ) from None
    # The rows of a gate must be neighbours, though a spreadsheet may have sorted them otherwise.
    order = np.arange(len(rows.counts)) if rows.gate is None else np.argsort(rows.gate, kind="stable")
    taken_for = tuple(own["purpose"][n] if own["purpose"][n] in PROTOCOLS else None for n in order)
    warnings = [unquote_plus(text) for cell in own.get("warnings", ()) for text in cell.split(_BETWEEN) if text]
    note = f"The operators and the corrections are those of the {PREFIX} columns, so the projectors are only names."
    return replace(
        dataset,
        rows=replace(rows.take(order), held_penalty=numbers.get("held_penalty", 0.0)),
        by_labels=dataset,
        singles=None if dataset.singles is None else dataset.singles[order],
        target=states.as_text(about["target"]) if "target" in about else None,
        protocols=protocols,
        taken_for=taken_for if any(taken_for) else (),
        bell_ratio=numbers.get("bell_to_local"),
        observation_s=numbers.get("observation_s"),
        has_bonus_rows="bonus_rows" in about,
        calibration_age_s=numbers.get("calibration_age_s"),
        warnings=tuple(dict.fromkeys([*warnings, *dataset.warnings])),
        in_frame="tuned_frame" in about,
        notes=(*dataset.notes, *[IN_FRAME] * ("tuned_frame" in about), note),
    )


def _rows(rows: Measurements, own: Mapping[str, Sequence[str]]) -> Measurements:
    def numbers(name: str, width: int = 1, least: float = -math.inf) -> Array:
        cells = [cell.replace(",", ".").replace("−", "-").split(_BETWEEN) for cell in own[name]]
        if any(len(cell) != width for cell in cells):
            raise ValueError(f"each cell of {PREFIX}{name} should hold {width} number{'s' * (width > 1)}")
        found = np.array(cells, float)
        if not ((found > least) & (np.abs(found) < _LARGEST)).all():
            raise ValueError(f"{PREFIX}{name} holds an impossible number")
        return found if width > 1 else found[:, 0]

    def kind_of(heading: str) -> tuple[str, ...]:
        return match.groups() if (match := _EFFECT.fullmatch(heading)) else ()

    effects = []
    for (use, cause), headings in groupby(sorted(filter(kind_of, own), key=kind_of), kind_of):
        slopes = np.column_stack([numbers(heading) for heading in headings])
        is_free = use == _FREE
        effects.append(Effect.numbered(cause, slopes, Use.FIT if is_free else Use(use), math.inf if is_free else 1.0))
    has_gates = bool({"gate", "rate_spread"} & own.keys())
    return replace(
        rows,
        operators=numbers("operator", rows.operators.shape[1]) * _per_element(rows),
        efficiency=rows.efficiency / (numbers("fitted_gain", least=0) if effects or has_gates else 1),
        reference=np.array(own["purpose"]) == "reference",
        elapsed_s=numbers("elapsed_s") if "elapsed_s" in own else None,
        gate=numbers("gate").astype(int) if has_gates else None,
        rate_spread=numbers("rate_spread") if has_gates else None,
        effects=tuple(effects),
    )


def _per_element(rows: Measurements) -> Array:
    """Return each coordinate over the real or the imaginary part of the matrix element that it stands for."""
    return np.where(space_of(rows.operators).identity < 0.5, math.sqrt(2), 1.0)
