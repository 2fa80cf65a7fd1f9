"""Cubes with an axis of channels, such as a detector's thresholds. It is never a scan axis."""

import re

import h5py
import numpy as np
from numpy.typing import NDArray

from ...findings import readers as found
from .datasets import Hdf5Array, member, texts, value

_CHANNEL = re.compile(r"(channel|threshold)s?(_?(id|index|name|energy))?|module_identifier", re.I)
_DECTRIS_FILE = re.compile(r"_(master|data_\d{6})\.h5$")
_DECTRIS_CHANNELS = 4
_MOST_CHANNELS = 256


class Channel(Hdf5Array):
    """One index along one axis of a dataset."""

    def __init__(self, whole: Hdf5Array, name: str, axis: int, labels: list[str], index: int):
        file = whole.label.removesuffix(f":{whole.name}")
        super().__init__(file, name, whole.dataset)
        self.layout = whole.layout[:axis] + whole.layout[axis + 1 :]
        self.axis, self.channel, self._index, self._whole = axis, labels[index], index, whole
        if others := labels[:index] + labels[index + 1 :]:
            self.findings = (found.channel_chosen(self.channel, others),)

    def rows(self, split: int, indices: NDArray[np.intp]) -> NDArray:
        if split and self.axis <= split:
            return self._whole.rows(split + 1, self._in_whole(split, indices))
        rows = self._whole.rows(split, indices).reshape(-1, *self._whole.layout[split:])
        return rows.take(self._index, self.axis - split + 1).reshape(len(rows), -1)

    def chunk_numbers(self, split: int, indices: NDArray[np.intp]) -> NDArray[np.intp]:
        if split and self.axis <= split:
            return self._whole.chunk_numbers(split + 1, self._in_whole(split, indices))
        return self._whole.chunk_numbers(split, indices)

    def _in_whole(self, split: int, indices: NDArray[np.intp]) -> NDArray[np.intp]:
        places = list(np.unravel_index(indices, self.layout[:split]))
        places.insert(self.axis, np.full_like(indices, self._index))
        return np.ravel_multi_index(tuple(places), self._whole.layout[: split + 1])


def channels_of(array: Hdf5Array, group: h5py.Group, names: list[str]) -> list[Hdf5Array]:
    """The default channel under the array's own name, then each as "name/channel".

    `group` holds the array, whose axes have these `names`. Without channels: just the array.
    """
    axis = None if array.column_major else _channel_axis(array, group, names)
    if axis is None or not 0 < array.layout[axis] <= _MOST_CHANNELS:
        return [array]
    count = array.layout[axis]
    stored = member(group, names[axis] or "channel")
    labels = texts(stored[()]) if isinstance(stored, h5py.Dataset) and stored.size == count else []
    labels = labels or _detector_channels(group)
    if len(set(labels)) != count:
        labels = [f"channel_{number + 1}" for number in range(count)]
    # The default is named by its label or by its index, which in a list of texts is text too.
    stated = np.ravel(group.attrs.get("default_slice", []))
    shown = "".join((texts(stated) or list(map(str, stated)))[axis : axis + 1])
    choices = [*labels, *map(str, range(count))]
    default = choices.index(shown) % count if shown in choices else 0
    return [
        Channel(array, array.name, axis, labels, default),
        *(Channel(array, f"{array.name}/{one}", axis, labels, k) for k, one in enumerate(labels)),
    ]


def _channel_axis(array: Hdf5Array, group: h5py.Group, names: list[str]) -> int | None:
    for axis, name in enumerate(names):
        if _CHANNEL.fullmatch(name):
            return axis
    stated = value(group, "channel_indices")
    if isinstance(stated, int) and 0 <= stated < len(names):
        return stated
    # Dectris writes (image, channel, row, column), also where the axes go unnamed.
    if len(names) != 4 or names[1] or not array.leaf.startswith("data"):
        return None
    listed = member(group, "channel")
    counts = getattr(listed, "size", 0), len(_detector_channels(group))
    is_few = (
        _DECTRIS_FILE.search(array.dataset.file.filename) and array.layout[1] <= _DECTRIS_CHANNELS
    )
    return 1 if array.layout[1] in counts or (is_few and array.name.startswith("entry/")) else None


def _detector_channels(group: h5py.Group) -> list[str]:
    """The labels come in Dectris's order: the thresholds, then their difference."""
    detector = member(group.file, "entry/instrument/detector")
    keys = list(detector) if isinstance(detector, h5py.Group) else []
    labels = [key.removesuffix("_channel") for key in keys if key.endswith("_channel")]
    return sorted(labels, key=lambda label: (label == "difference", label))
