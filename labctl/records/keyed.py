"""The one style of what labctl returns: values that are read by attribute in Python and by key in JSON."""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime
from os import PathLike
from typing import Any, ClassVar


@dataclass(frozen=True, eq=False)
class Keyed(dict[str, Any]):
    """A frozen dataclass that is also a dict of its fields, so ``fit.dof``, ``fit["dof"]`` and JSON all work."""

    header: ClassVar[dict[str, Any]] = {}  # the format and the version of those that are stored
    omits_none: ClassVar[bool] = False

    def __post_init__(self) -> None:
        given = vars(self)
        self.update({name: value for name, value in given.items() if value is not None} if self.omits_none else given)

    def to_json(self) -> dict[str, Any]:
        return self.header | {name: plain(value) for name, value in self.items()}


def plain(value: Any) -> Any:
    """Turn a value into what JSON can hold."""
    if hasattr(value, "to_json"):
        return value.to_json()
    if hasattr(value, "dtype"):  # one of NumPy's arrays or numbers
        return {"real": value.real.tolist(), "imag": value.imag.tolist()} if value.dtype.kind == "c" else value.tolist()
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, datetime):
        return value.isoformat(timespec="seconds")
    return str(value) if isinstance(value, PathLike) else value


class Drawn:
    """Draws itself in a notebook. Records know nothing of drawing, so `labctl.workflows` hands them the function."""

    as_html: ClassVar[Callable[[Any], str | None]] = lambda _: None

    def _repr_html_(self) -> str | None:
        return Drawn.as_html(self)
