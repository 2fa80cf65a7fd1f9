"""No output may replace a file that its run reads, or join the frames in a folder."""

import os
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..findings import flag
from ..readers import files_read, would_disturb
from ..settings.schema import FILES


def spare_inputs(
    outputs: Collection[Path], data: Any, keywords: Mapping[str, Any], **others: Path | str | None
) -> None:
    """Refuse `outputs` that clash with the `data`, the files among `keywords`, or `others`."""
    dataset = keywords.get("dataset")
    # A memory map knows its file.
    data = getattr(data, "filename", data)
    inputs = {"data": data} | {name: keywords.get(name) for name in FILES} | others
    existing = {identity: path for path in outputs if (identity := _identity(path))}
    for role, given in inputs.items():
        if not isinstance(given, str | os.PathLike):
            continue
        chosen = dataset if role == "data" else None
        # Listing what an input reads can be slow, and matters only if an output exists.
        files = files_read(given, chosen) if existing else []
        for file in files:
            if output := existing.get(_identity(file)):
                source = "the data" if role == "data" else flag(role)
                raise InputError(
                    f"The output would replace the input {output}, which is read for {source} "
                    f"{given}. Name another output: not even {flag('overwrite')} replaces an input."
                )
        if would_disturb(given, chosen, outputs):
            raise InputError(
                f"The output would land among the input frames of {given}, and be taken for one "
                "of them by the next run. Write it to another folder."
            )


def _identity(path: Path) -> object:
    """The same for all names and links of one file. None if there is no file."""
    try:
        status = path.stat()
    except OSError:
        return None
    # Some network drives number no file.
    return (status.st_dev, status.st_ino) if status.st_ino else path.resolve()
