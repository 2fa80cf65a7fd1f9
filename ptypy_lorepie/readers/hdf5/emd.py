"""EMD files as Berkeley's programs write them: py4DSTEM, Prismatic, ncempy and HyperSpy."""

from dataclasses import replace

import h5py

from ..header import Header
from ..scales import Axis, electron_beam, positive
from ..source import FrameSource
from ..stored import Stored
from .datasets import member, value
from .generic import Hdf5File, axis_of, dataset_of

_PRISMATIC = "4DSTEM_simulation/metadata/metadata_0/original/simulation_parameters"


class EmdFile(Hdf5File):
    KIND = "EMD"

    @staticmethod
    def recognises(file: h5py.File) -> bool:
        tops = [file, *(member(file, key) for key in list(file)[:20])]
        marks = ("emd_group_type", "version_major")
        is_marked = any(mark in top.attrs for top in tops if top is not None for mark in marks)
        return is_marked or file.filename.lower().endswith((".emd", ".de5"))

    def is_column_major(self, dataset: h5py.Dataset) -> bool:
        """HyperSpy stores every array transposed, and turns it back on reading."""
        return dataset.name.startswith("/signals/") and "signal_type" in dataset.parent.attrs

    def dataset_axes(self, array: Stored) -> list[Axis]:
        group = dataset_of(array).parent
        first = 0 if "dim0" in group else 1
        axes = [axis_of(member(group, f"dim{first + n}")) for n in range(dataset_of(array).ndim)]
        if member(self.file, _PRISMATIC) is not None:
            # Prismatic works in ångströms, but labels them as nanometres.
            axes = [replace(axis, unit=axis.unit.replace("n_m", "A")) for axis in axes]
        if len(axes) > 2 and (recorded := self._calibration(group, len(axes))):
            axes = [own if own.kind else other for own, other in zip(axes, recorded, strict=True)]
        return axes[::-1] if array.column_major else axes

    def header(self, array: Stored, source: FrameSource) -> Header:
        simulation = member(self.file, _PRISMATIC)
        stated = electron_beam(
            positive(value(simulation, "E"), 1e3), positive(value(simulation, "sa"), 1e-3)
        )
        return stated.filled_from(super().header(array, source))

    def _calibration(self, group: h5py.Group, count: int) -> list[Axis] | None:
        """py4DSTEM's own record, which can be set while the cube's axes stay in pixels."""
        root = group.name.split("/")[1]
        record = member(self.file, f"{root}/metadatabundle/calibration")
        if record is None:
            return None
        scan, detector = (
            Axis(
                positive(value(record, f"{space}_pixel_size")) or 0,
                str(value(record, f"{space}_pixel_units")),
            )
            for space in "RQ"
        )
        return [scan] * (count - 2) + [detector] * 2
