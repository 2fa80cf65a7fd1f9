"""Ptypy's prepared data, with its chunks in the file or linked beside it."""

from dataclasses import replace

import h5py
import numpy as np
from numpy.typing import NDArray

from ... import physics
from ...errors import InputError
from ...reading import truncated
from ..header import Header
from ..scales import beam_of_wavelength, camera, positive
from ..source import FrameSource
from .datasets import Hdf5Array, linked, member, mostly, value
from .generic import Hdf5File


class PtydFile(Hdf5File):
    KIND = "Ptypy data"

    @staticmethod
    def recognises(file: h5py.File) -> bool:
        return isinstance(member(file, "chunks"), h5py.Group) and "meta" in file

    def frames(self, dataset: str | None) -> FrameSource:
        if dataset is not None:
            return super().frames(dataset)
        keys = sorted(self.file["chunks"], key=int)
        if not keys:
            raise InputError(f"{self.name} holds no frames. Let Ptypy prepare it again.")
        chunks = [linked(self.name, self.file["chunks"], key, self.resources) for key in keys]
        source = self.joined(self._in_chunks(chunks, "data"))
        meta = self.file["meta"]
        promised = int(positive(value(meta, "num_frames")) or 0)
        if source.count < promised:
            raise truncated(self.name, promised, source.count, "frames")
        # Ptypy keeps a photon's energy, in keV, for electrons too.
        photon_ev = positive(value(meta, "energy"), 1e3)
        beam = beam_of_wavelength(physics.photon_wavelength(photon_ev)) if photon_ev else Header()
        pitches = np.ravel(value(meta, "psize"))
        distance = positive(value(meta, "distance"))
        header = beam.filled_from(camera(distance, positive(pitches[0]), positive(pitches[-1])))
        positions = self._positions(chunks, source.count)
        header = header.stating(rotation=None if positions is None else 0.0)
        mask = self._mask(chunks, source.frame_shape)
        source.header = replace(header, positions=positions, mask=mask)
        return source

    def _in_chunks(self, chunks: list[h5py.Group], key: str) -> list[Hdf5Array]:
        return [
            Hdf5Array(self.name, f"chunks/{number}/{key}", chunk[key])
            for number, chunk in enumerate(chunks)
            if isinstance(member(chunk, key), h5py.Dataset) and chunk[key].ndim > 1
        ]

    def _positions(self, chunks: list[h5py.Group], count: int) -> NDArray | None:
        parts = [part.load() for part in self._in_chunks(chunks, "positions")]
        if sum(map(len, parts)) != count or parts[0].shape[1:] != (2,):
            return None
        return np.concatenate(parts).astype(float)

    def _mask(self, chunks: list[h5py.Group], frame_shape: tuple[int, int]) -> NDArray | None:
        """The pixels with weight in most of a few frames. Ptypy stores weights for every frame."""
        parts = self._in_chunks(chunks, "weights")
        if not parts or parts[0].shape[-2:] != frame_shape:
            return None
        return mostly(parts[0], lambda weights: weights > 0)
