"""How thick the specimen is taken to be, and in how many slices."""

from dataclasses import dataclass

from .. import units
from ..errors import InputError
from ..model.scan import Scan
from ..parallel.pool import WorkerPool
from ..preparation import Experiment
from ..settings import Settings
from ..solver.slices import MOST_SLICES, depth_of_field_px2, sliced, slices_needed


@dataclass(frozen=True)
class Thickness:
    metres: float = 0.0
    slices: int = 1

    @property
    def of_a_slice(self) -> float | None:
        return self.metres / self.slices if self.slices > 1 else None

    def start(self, experiment: Experiment) -> Scan:
        if self.slices == 1:
            return experiment.start()
        return sliced(experiment.start(), self.slices, self.metres * _px2_per_metre(experiment))


def thickness_of(experiment: Experiment, settings: Settings, pool: WorkerPool) -> Thickness:
    if settings.thickness is None:
        return Thickness()
    metres = float(settings.thickness)
    depth = depth_of_field_px2(experiment.mean_frame) / _px2_per_metre(experiment)
    count = settings.slices or slices_needed(metres, depth)
    if count > MOST_SLICES:
        raise InputError(f"{count} {units.show(metres, 'nm', 3)}")
    return Thickness(metres, count)


def _px2_per_metre(experiment: Experiment) -> float:
    return (experiment.geometry.wavelength or 0) / experiment.pixel_size**2
