"""What a batch keeps in its folder, so that the next run does only what is new or changed."""

import json
import re
from dataclasses import asdict, dataclass, field
from itertools import chain, count
from pathlib import Path
from typing import Any

from ..atomic import make_folder, remove_stale_scratch, write_all
from ..errors import InputError
from ..findings import Finding, flag
from .layout import Layout
from .microscope import Look, Microscope
from .outcome import Outcome

FORMAT_VERSION = 1
_PACKED = (".gz", ".bz2", ".xz")
_LONGEST_NAME_BYTES = 150


@dataclass
class Records:
    """A stamp stands for all that a look or an outcome was made from."""

    layout: Layout
    settings: str = ""
    """The stamp of those that the looks were made with."""
    looks: dict[str, tuple[str, Look | None]] = field(default_factory=dict)
    """By the scan's name, with its stamp. None if the scan showed nothing."""
    microscope: Microscope | None = None
    outcomes: dict[str, tuple[str, Outcome]] = field(default_factory=dict)
    _names: dict[str, str] = field(default_factory=dict)

    @classmethod
    def opened(cls, layout: Layout, settings: str, overwrite: bool) -> "Records":
        """With `overwrite`, nothing counts as done or measured."""
        records = cls(layout, settings)
        if layout.microscope.exists():
            records._read()
        elif not overwrite:
            _refuse_others_files(layout)
        if overwrite:
            records.looks, records.microscope = {}, None
            records.outcomes = {name: ("", each) for name, (_, each) in records.outcomes.items()}
        for folder in layout.folders:
            make_folder(folder)
        for path in layout.summaries:
            remove_stale_scratch(path)
        records.save_microscope()
        return records

    def name_of(self, data: Path, recorded: float) -> str:
        """It stays the scan's own. If its stem is taken, its folder's name goes in front."""
        if str(data) not in self._names:
            # A scan that has been moved must not come into an average twice.
            for _, each in self.outcomes.values():
                then = Path(each.data) if each.recorded == recorded else None
                if then and then.name == data.name and not then.exists():
                    return each.name
            # On many disks, names that differ only in case are one file.
            taken = {name.casefold() for name in self._names.values()}
            stem = _plain(_stem(data))
            longer = f"{_plain(data.parent.name)[:20]}_{stem}"
            names = chain([stem, longer], (f"{longer}_{number}" for number in count(2)))
            self._names[str(data)] = next(n for n in names if n.casefold() not in taken)
        return self._names[str(data)]

    def save_microscope(self) -> None:
        looks = {name: (stamp, each and asdict(each)) for name, (stamp, each) in self.looks.items()}
        microscope = self.microscope and asdict(self.microscope)
        _write(self.layout.microscope, settings=self.settings, microscope=microscope, looks=looks)

    def save(self, stamp: str, outcome: Outcome) -> None:
        _write(self.layout.record(outcome.name), stamp=stamp, outcome=asdict(outcome))
        self.outcomes[outcome.name] = stamp, outcome

    def is_done(self, name: str, stamp: str) -> bool:
        """A refusal is not: its cause may have passed."""
        then, outcome = self.outcomes.get(name, ("", None))
        if outcome is None or then != stamp or outcome.status == "refused":
            return False
        return not outcome.pixel_size or all(path.exists() for path in self.layout.files_of(name))

    def _read(self) -> None:
        """A record that is damaged only costs the work that it stood for."""
        state = _loaded(self.layout.microscope)
        if state.get("settings") == self.settings:
            looks = state["looks"].items()
            self.looks = {name: (stamp, each and Look(**each)) for name, (stamp, each) in looks}
            self.microscope = state["microscope"] and Microscope(**state["microscope"])
        for path in sorted(self.layout.record("*").parent.glob("[!.]*.json")):
            if not (record := _loaded(path)):
                continue
            findings = tuple(Finding(**each) for each in record["outcome"].pop("findings"))
            outcome = Outcome(**record["outcome"], findings=findings)
            if outcome.status == "refused" and not Path(outcome.data).exists():
                path.unlink()
            else:
                self.outcomes[outcome.name] = record["stamp"], outcome
                self._names[outcome.data] = outcome.name


def _stem(data: Path) -> str:
    if data.is_dir():
        return data.name
    return Path(data.stem).stem if data.suffix.lower() in _PACKED else data.stem


def _plain(name: str) -> str:
    """A STAR file has no place for spaces or quotes, and RELION takes job001 for a job."""
    name = re.sub(r"[^\w.+=@,()-]|^[.-]|^(?=job\d{3})", "_", name) or "scan"
    return name.encode()[:_LONGEST_NAME_BYTES].decode(errors="ignore")


def _write(path: Path, **content: Any) -> None:
    write_all({path: json.dumps({"format_version": FORMAT_VERSION, **content}).encode()})


def _loaded(path: Path) -> dict[str, Any]:
    try:
        content = json.loads(path.read_bytes())
        version = content["format_version"]
    except (OSError, ValueError, KeyError, TypeError):
        return {}
    if version != FORMAT_VERSION:
        raise InputError(f"{path} is of a later version. Update ptypy-lorepie, or write elsewhere.")
    return content


def _refuse_others_files(layout: Layout) -> None:
    files = chain(layout.summaries, *(folder.glob("*") for folder in layout.folders))
    if found := next((path for path in files if path.exists()), None):
        raise InputError(
            f"{found} exists, and is no batch's. Name another folder, or add {flag('overwrite')} "
            "to let the batch replace what has the names of its own files."
        )
