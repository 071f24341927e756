"""The console's own folder, which is the one that it was started in. A request can name nothing outside it."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path, PureWindowsPath
from tempfile import TemporaryDirectory

from labctl.errors import InputError, quoted
from labctl.files.durable import storing

# labctl writes into these by itself, so a lab may have made them links to its data disk.
_DATA_FOLDERS = ("runs", "calibrations", "campaigns", "imports")
_LONGEST = 250  # characters. No system allows a name much longer.


def own_path(given: str) -> Path:
    """Return a path that a request has named, or refuse it."""
    # To resolve a path such as //host/share, Windows would ask the network. So the text is judged first.
    spelt = PureWindowsPath(given)
    if spelt.is_relative_to(own := PureWindowsPath(Path.cwd())):
        spelt = spelt.relative_to(own)
    is_plain = 0 < len(given) <= _LONGEST and not (spelt.anchor or ".." in spelt.parts or ":" in str(spelt))
    if is_plain and is_own(path := Path(*spelt.parts)):
        return path
    raise InputError(f"{quoted(given)} is not within the console's folder, {Path.cwd()}.")


def is_own(path: Path) -> bool:
    return address_of(path) is not None


def address_of(path: Path) -> str | None:
    """Return the name by which a request can reach a path, if it can."""
    with suppress(OSError, ValueError, RuntimeError):
        real = path.resolve()
        for name in ("", *_DATA_FOLDERS):
            if real.is_relative_to(root := Path(name).resolve()):
                return Path(name, real.relative_to(root)).as_posix()
    return None


@contextmanager
def scratch() -> Iterator[Path]:
    """Yield an empty folder that no listing shows, and remove it afterwards."""
    with storing(Path.cwd()):
        made = TemporaryDirectory(prefix=".console-", dir=".", ignore_cleanup_errors=True)
    with made as folder:
        yield Path(folder)
