"""Reading and running a user's Python file."""

import ast
import importlib
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType

from labctl.errors import InputError
from labctl.files.text import read_text

MAX_BYTES = 2_000_000


def code_of(path: Path) -> str:
    """Return a file's text with plain line ends, so that an editor's or Git's choice of those is no change."""
    if path.suffix.lower() != ".py":
        raise InputError(f"{path} is not a Python file. Name one that ends in .py, or FILE.py:FUNCTION.")
    return "\n".join(read_text(path, MAX_BYTES).replace("\r\n", "\n").split("\r"))


def parse(path: Path, code: str) -> ast.Module:
    try:
        return ast.parse(code, str(path))
    except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
        line, cause = getattr(error, "lineno", None) or 1, getattr(error, "msg", "it cannot be parsed")
        raise InputError(f"{path}:{line}: not valid Python: {cause}.") from None


def run(path: Path, code: str) -> ModuleType:
    """Run some code as a fresh module, as if it had been imported from a file."""
    module = ModuleType(f"labctl_driver_{path.stem}")
    module.__file__, sys.modules[module.__name__] = str(path), module
    exec(compile(parse(path, code), path, "exec"), vars(module))
    return module


@contextmanager
def importing_beside(path: Path) -> Iterator[None]:
    """Let a file import its neighbours, as it can when Python runs it. They are read afresh the next time."""
    before = set(sys.modules)
    importlib.invalidate_caches()
    sys.path.insert(0, folder := str(path.parent))
    try:
        yield
    finally:
        if folder in sys.path:
            sys.path.remove(folder)
        for name in sys.modules.keys() - before:
            own = path.parent / name.partition(".")[0]
            file = Path(getattr(sys.modules[name], "__file__", None) or "")
            if file == own.with_suffix(".py") or file.is_relative_to(own):
                del sys.modules[name]
