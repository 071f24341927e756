"""What a finished run ends with: its answer in words, its main figures, and its warnings."""

from typing import Any

from labctl.records.calibrationfile import Calibration
from labctl.records.headline import main_figure
from labctl.views.calibrationwords import calibration_verdict, is_good
from labctl.views.formatting import headline_in_words, with_error
from labctl.views.keyfigures import key_figures
from labctl.views.verdicts import calibration_warnings

_MOST_FIGURES = 4
_ALL_KNOWN = dict.fromkeys(("real", "imag"), [[1] * 4] * 4)


def answer_of(result: dict[str, Any] | None) -> dict[str, Any]:
    """``result`` is as in a run's result.json. Each remark comes with whether it is bad news."""
    if not result:
        return {"remarks": [], "figures": {}}
    finding, warnings = headline_in_words(main_figure(result)), result.get("warnings", [])
    is_bad = False in (result.get("passed"), (result.get("fit") or {}).get("passed")) and not result.get("updated")
    if "parts" in result:
        calibration = Calibration.model_validate(result)
        finding, warnings = calibration_verdict(calibration), calibration_warnings(calibration)
        is_bad = not is_good(calibration)
    figures = list(key_figures(result).items())[: 3 if "rho" in result else _MOST_FIGURES]
    answer = {
        "remarks": [{"text": finding, "is_bad": is_bad}, *({"text": text, "is_bad": True} for text in warnings)],
        "figures": {title: with_error(*figure) for title, figure in figures},
    }
    if result.get("rho"):
        fitted = {"rho": result["rho"], "known": _ALL_KNOWN, "parameters": 16, "fidelity": result["fidelity"]}
        return answer | {"matrix": fitted | {"is_final": True}}
    return answer
