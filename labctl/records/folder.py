"""What the folders of runs and campaigns share."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path
from typing import ClassVar

from labctl.files.durable import storing
from labctl.files.locks import hold, is_held


class Folder:
    """Its manifest is written last, so a folder that has one is whole. Its lock is held while data is taken."""

    kind: ClassVar[str]

    def __init__(self, path: Path) -> None:
        self.path, self._manifest_path, self._lock = path, path / f"{self.kind}.json", path / f"{self.kind}.lock"
        self._mark = path / ".filling"

    @property
    def exists(self) -> bool:
        return self._manifest_path.is_file()

    @property
    def is_active(self) -> bool:
        return is_held(self._lock)

    @property
    def _was_cut_short(self) -> bool:
        """Whether labctl began to fill it and never wrote the manifest, so that its files may be replaced."""
        return self._lock.exists() or self._mark.exists()

    @contextmanager
    def _filling(self) -> Iterator[None]:
        # The lock's own file would not do as the mark, since on Windows it goes when the lock is released.
        with storing(self._mark):
            self._mark.touch()
        yield
        with suppress(OSError):
            self._mark.unlink()

    def held(self) -> AbstractContextManager[None]:
        return hold(self._lock, f"The {self.kind} {self.path}")
