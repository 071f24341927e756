"""Importing a vendor's library, which labctl does not install by itself."""

from importlib import import_module
from typing import Any

from labctl.errors import DeviceError


def vendor_module(*names: str, remedy: str) -> Any:
    """Return the first of some modules that loads."""
    causes = []
    for name in names:
        try:
            return import_module(name)
        except (ImportError, OSError) as error:
            causes.append(error)
    raise DeviceError(f"its library cannot be loaded ({causes[0]}). {remedy}")
