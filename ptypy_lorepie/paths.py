"""A path as a user gives it."""

import os
from pathlib import Path


def user_path(given: str | os.PathLike[str]) -> Path:
    """With `~` as in a shell, which takes `~scan.npy` for a file where no user has that name."""
    return Path(os.path.expanduser(given))  # noqa: PTH111 (Path's own raises there)
