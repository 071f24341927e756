"""A result's main figure. Each run keeps it in a small file, so that thousands can be listed quickly."""

import json
from contextlib import suppress
from pathlib import Path
from typing import Any

from labctl.files.durable import json_text, patiently, write_output

NAME = "headline.json"
_DOUBT = "may be wrong"  # A warning says this if it tells against the result, as that of a failed check does.


def write_result(folder: Path, result: dict[str, Any]) -> None:
    write_output(folder / "result.json", json_text(result))
    write_headline(folder, main_figure(result))


def write_headline(folder: Path, figure: dict[str, Any]) -> None:
    write_output(folder / NAME, json_text({"format": "labctl-headline", "version": 1, **figure}))


def read_result(folder: Path) -> dict[str, Any] | None:
    """Return the stored result of any kind of run, or None if it has none that can be read."""
    with suppress(OSError, ValueError, TypeError):
        return dict(json.loads(patiently((folder / "result.json").read_bytes)))
    return None


def read_headline(folder: Path) -> dict[str, Any]:
    """Raise `FileNotFoundError` if the run has no result."""
    try:
        return dict(json.loads((folder / NAME).read_bytes()))
    except FileNotFoundError:  # Runs of format version 1 have none.
        return main_figure(json.loads((folder / "result.json").read_bytes()))


def main_figure(result: dict[str, Any]) -> dict[str, Any]:
    """Return a ``finding``, or else a ``measure`` with its ``value`` and ``error``, and whether it is in doubt."""
    is_in_doubt = any(_DOUBT in text for text in result.get("warnings", ()))
    return _figure(result) | ({"in_doubt": True} if is_in_doubt else {})


def _figure(result: dict[str, Any]) -> dict[str, Any]:
    if "finding" in result:
        return {"finding": result["finding"]}
    if "parts" in result:
        return {"finding": f"Calibrated: {', '.join(result['parts'])}."}
    # One photon has no concurrence.
    measure = next((name for name in ("fidelity", "concurrence", "purity") if result.get(name) is not None), None)
    if measure is None:
        return {"finding": "No state."}
    return {
        "measure": measure,
        "value": result[measure],
        "error": (result["errors"] or {}).get(measure),
        "target": result["target"],
        "in_frame": result.get("in_frame", False),
        "fit_passed": (result["fit"] or {}).get("passed"),
    }
