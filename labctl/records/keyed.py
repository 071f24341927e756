"""Values that are read by attribute in Python and by key in JSON."""

from dataclasses import dataclass
from datetime import datetime
from importlib import import_module
from pathlib import Path
from typing import Any, ClassVar

import numpy as np


@dataclass(frozen=True, eq=False)
class Keyed(dict[str, Any]):
    """A frozen dataclass that is also a dict of its fields, so ``fit.dof``, ``fit["dof"]`` and JSON all work."""

    omits_none: ClassVar[bool] = False

    def __post_init__(self) -> None:
        given = vars(self)
        self.update({name: value for name, value in given.items() if value is not None} if self.omits_none else given)


def plain(value: Any) -> Any:
    """Turn a value into what JSON can hold."""
    if hasattr(value, "to_json"):
        return value.to_json()
    if isinstance(value, np.ndarray):
        return {"real": value.real.tolist(), "imag": value.imag.tolist()} if np.iscomplexobj(value) else value.tolist()
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, datetime):
        return value.isoformat(timespec="seconds")
    return str(value) if isinstance(value, Path) else value


class Drawn:
    """Draws itself in a notebook."""

    def _repr_html_(self) -> str:
        # By name, since records stand below the views and only a notebook ever calls this.
        return str(import_module("labctl.views.notebook").fragment(self))
