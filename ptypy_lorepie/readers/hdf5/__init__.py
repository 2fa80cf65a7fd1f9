"""HDF5 files: any layout, and the conventions that detectors and programs have laid on top."""

from contextlib import ExitStack
from pathlib import Path

from ..container import Container
from .datasets import open_h5py
from .dectris import DectrisFile, master_of
from .emd import EmdFile
from .generic import Hdf5File, MatlabHdf5File
from .hyperspy import HyperSpyFile
from .nexus import CxiFile, NexusFile
from .ptyd import PtydFile
from .stempy import StempyFile
from .velox import VeloxFile

_LAYOUTS = (StempyFile, DectrisFile, PtydFile, CxiFile, HyperSpyFile, VeloxFile, EmdFile, NexusFile)


def open_hdf5(name: str, path: Path, matlab: bool, resources: ExitStack) -> Container:
    if master := master_of(path):
        name, path = str(master), master
    file = open_h5py(name, path, resources)
    if matlab:
        return MatlabHdf5File(name, file, resources)
    for layout in _LAYOUTS:
        if layout.recognises(file):
            return layout(name, file, resources)
    return Hdf5File(name, file, resources)
