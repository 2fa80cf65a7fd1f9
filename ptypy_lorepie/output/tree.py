"""Nested Python values in HDF5, tagged with the "type" attributes that Ptypy's reader goes by."""

import io
from collections.abc import Mapping
from typing import Any

import h5py
import numpy as np


class Param(dict):
    """A mapping that Ptypy reads back with attribute access."""


def encode(tree: Mapping[str, Any]) -> bytes:
    """A whole HDF5 file, built in memory because HDF5 can crash when the disk fills up."""
    buffer = io.BytesIO()
    with h5py.File(buffer, "w") as file:
        file.attrs["h5rw_version"] = "0.1"
        for name, value in tree.items():
            _store(file, name, value)
    return buffer.getvalue()


def _store(parent: h5py.Group, name: str, value: Any) -> None:
    if isinstance(value, Mapping):
        node, tag = parent.create_group(name), "param" if isinstance(value, Param) else "dict"
        for key, item in value.items():
            _store(node, key.replace("/", "_SLASH_"), item)
            if "/" in key:
                node[key.replace("/", "_SLASH_")].attrs["escaped"] = "1"
    elif isinstance(value, list | tuple):
        node, tag = parent.create_group(name), "list" if isinstance(value, list) else "tuple"
        digits = max(5, len(str(len(value))))
        for index, item in enumerate(value):
            _store(node, f"{index:0{digits}d}", item)
    elif isinstance(value, str):
        # A file's name may hold bytes that are not UTF-8.
        text = value.encode(errors="replace").decode()
        node, tag = parent.create_dataset(name, data=text), "string"
    elif value is None:
        node, tag = parent.create_dataset(name, data=np.zeros(1)), "None"
    else:
        array = np.asarray(value)
        checksum = array.ndim > 0 and array.size > 64
        node = parent.create_dataset(name, data=array, fletcher32=checksum)
        tag = "array" if isinstance(value, np.ndarray) else "scalar"
    node.attrs["type"] = tag


def load(node: h5py.Group | h5py.Dataset) -> Any:
    """The value under `node`. Unlike Ptypy's reader, this never unpickles anything."""
    tag = node.attrs.get("type")
    if isinstance(node, h5py.Group):
        items = {key.replace("_SLASH_", "/"): load(child) for key, child in sorted(node.items())}
        if tag in ("list", "tuple"):
            return list(items.values()) if tag == "list" else tuple(items.values())
        return items
    if tag == "None":
        return None
    if tag == "string":
        return node.asstr(encoding="utf-8")[()]
    return node[...].item() if tag == "scalar" else node[...]
