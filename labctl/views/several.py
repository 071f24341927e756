"""The results of several sources as one table. Each result is as its JSON has it."""

from collections.abc import Mapping, Sequence
from typing import Any

from labctl.tables import savedflags
from labctl.views.formatting import brief, caution, paragraphs, remarks, table, with_error
from labctl.views.keyfigures import KeyFigure, key_figures

_OF_A_STATE = ("Fidelity", "Purity", "Concurrence")
_MOST_NAMED = 3  # sources that share a warning


def _kind(result: Mapping[str, Any]) -> str:
    if "error" in result:
        return "refused"
    if result.get("projector") == "dip":
        return "dip"
    return str(result.get("routine", "calibration" if "parts" in result else "state"))


def _figures(result: Mapping[str, Any]) -> dict[str, KeyFigure]:
    found = {} if "error" in result else key_figures(result)
    return {title: each for title, each in found.items() if _kind(result) != "state" or title in _OF_A_STATE}


def _as_text(value: float, error: float | None) -> str:
    """A dip's delays may be in seconds or metres, which `with_error` would round to zero at five decimals."""
    if error and max(abs(value), error) < 1e-4:
        return f"{value:.3e} ± {error:.1e}"
    if error and error < 1e-5:
        return f"{value:.7g} ± {error:.1e}"
    return with_error(value, error)


def _fit(result: Mapping[str, Any]) -> str:
    passed = (result.get("fit") or {}).get("passed")
    return "" if passed is None else "passed" if passed else "FAILED"


def several_text(results: Sequence[Mapping[str, Any]]) -> str:
    rows, warned = [["Source", "Kind", "Result", "Fit test", ""]], dict[str, list[str]]()
    for result in results:
        figures = [f"{title} {_as_text(*figure)}" for title, figure in _figures(result).items()]
        said = ", ".join(figures) or brief(result.get("finding", ""), 80)
        warnings = result.get("warnings") or []
        marks = [
            caution(result.get("origin", "")),
            "see its warning" * bool(warnings),
            "see below" * ("error" in result),
        ]
        rows.append([result.get("source", ""), _kind(result), said, _fit(result), "; ".join(filter(None, marks))])
        for warning in warnings:
            warned.setdefault(warning, []).append(result["source"])
    texts = []
    for warning, sources in warned.items():
        more = f" and {len(sources) - _MOST_NAMED} more" * (len(sources) > _MOST_NAMED)
        texts.append(f"{', '.join(sources[:_MOST_NAMED])}{more}: {warning}")
    errors = [f"Refused: {_with_source(each)}" for each in results if "error" in each]
    return paragraphs(table(rows), remarks(texts, _how_read(results)), "\n".join(errors))


def _with_source(refused: Mapping[str, Any]) -> str:
    return str(
        refused["error"] if refused["source"] in refused["error"] else f"{refused['source']}: {refused['error']}"
    )


def _how_read(results: Sequence[Mapping[str, Any]]) -> list[str]:
    """Return the notes that all the results share or that name saved flags, and say where the others are."""
    notes = [each["notes"] for each in results if "notes" in each]
    shared = [text for text in notes[0] if all(text in each for each in notes)] if notes else []
    has_more = any(len(each) > len(shared) for each in notes)
    saved = [text for each in notes for text in each if savedflags.NAME in text and text not in shared]
    return [
        *shared,
        *(f"For some files: {text}" for text in dict.fromkeys(saved)),
        *["To see how one file was read, give it alone."] * has_more,
    ]


def spreadsheet_rows(results: Sequence[Mapping[str, Any]]) -> list[list[Any]]:
    """Return a row for each result under a row of headings, with a column for each figure and one for its error."""
    figures = [_figures(each) for each in results]
    titles = list(dict.fromkeys(title for each in figures for title in each))
    rows: list[list[Any]] = [["source", "kind", *(name for title in titles for name in (title, f"{title} error"))]]
    rows[0] += ["fit_test", "origin", "warnings", "error"]
    for result, own in zip(results, figures, strict=True):
        numbers = [number for title in titles for number in own.get(title, (None, None))]
        said = [_fit(result), result.get("origin"), " ".join(result.get("warnings") or ()), result.get("error")]
        rows.append([result.get("source"), _kind(result), *numbers, *said])
    return rows
