"""This module notices when a file that is kept open has been deleted, moved or replaced.

On Unix, a process can go on writing to a file that has been deleted, and all that it writes is lost when it ends.
"""

import os
from collections.abc import Iterable
from pathlib import Path


class HeldFiles:
    """This class watches whether files that the process keeps open are still at their paths.

    Files are compared by inode number, which the system cannot give to another file while the first is open.
    """

    def __init__(self, paths: Iterable[Path] = ()) -> None:
        self._identities = {path.absolute(): path.stat() for path in paths}

    def loss(self) -> str | None:
        """Describe the first file that is no longer at its path, or return None if all are in place."""
        for path, identity in self._identities.items():
            try:
                if not os.path.samestat(path.stat(), identity):
                    return f"{path}: has been replaced"
            except (FileNotFoundError, NotADirectoryError):
                return f"{path if path.parent.is_dir() else path.parent}: has been deleted or moved"
            except OSError as error:
                return f"{path}: can no longer be reached: {error.strerror}"
        return None
