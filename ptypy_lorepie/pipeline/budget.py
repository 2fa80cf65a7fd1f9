"""Whether a prepared run fits in memory, and how far its survey may then go."""

import math
from dataclasses import dataclass, replace

from ..cleaning.store import pixel_bytes
from ..findings import flag, listed
from ..parallel.collective import on_each_rank
from ..parallel.memory import WORKING_BYTES, Room
from ..parallel.pool import WorkerPool
from ..preparation import Experiment
from ..preparation.footprint import Footprint, Grids
from ..preparation.reduction import Reduction
from ..preparation.reduction.frames import binned_frames
from ..settings import Settings
from ..solver.slices import MOST_SLICES, slices_needed
from ..solver.survey.thickness import TRIED_DEPTHS

_SAMPLE_FRAMES = 16
_FIRST_SLICES = slices_needed(TRIED_DEPTHS, 1)


def footprint_of(
    experiment: Experiment,
    settings: Settings,
    pool: WorkerPool,
    reduction: Reduction | None,
    whole: tuple[int, float] | None = None,
) -> Footprint:
    """With one slice. If `experiment` is a part, `whole` has all frames and the object's pixels."""
    frames, side = experiment.frames, len(experiment.mean_frame)
    count, pixels = whole or (len(frames), math.prod(experiment.object_shape))
    sample = frames[:: len(frames) // _SAMPLE_FRAMES + 1]
    held = count * side**2 * pixel_bytes(sample, count) if whole else frames.nbytes
    reduced = None
    if reduction:
        sample = binned_frames(sample, reduction.binning, None, pool, reduction.crop)[:]
        kept = count * reduction.side**2 * pixel_bytes(sample, count)
        reduced = Grids(kept, reduction.side, pixels / reduction.scale**2)
    full, modes = Grids(held, side, pixels), len(experiment.probe)
    return Footprint(settings, count, full, reduced, modes=modes, workers=pool.workers)


@dataclass(frozen=True)
class Budget:
    """Every rank makes the same calls, and gets the same."""

    footprint: Footprint
    room: Room
    """As it was before the frames were read."""
    pool: WorkerPool

    @classmethod
    def of(
        cls,
        experiment: Experiment,
        settings: Settings,
        pool: WorkerPool,
        reduction: Reduction | None,
        room: Room | None,
    ) -> "Budget":
        if room is None:
            now = Room.measure(pool)
            room = replace(now, bytes=now.bytes + experiment.frames.nbytes)
        return cls(footprint_of(experiment, settings, pool, reduction), room, pool)

    def require(self, slices: int) -> None:
        run = replace(self.footprint, slices=slices)
        layers = "an object" if slices == 1 else f"{slices} slices"
        purpose = f"its frames and {layers} of {run.full.object_pixels:,.0f} pixels"
        mend = f"Use {listed('bin', 'every', 'region', last='or')}."
        if run.modes > 1:
            purpose += f", with {run.modes} probe modes"
            mend = f"Lower {flag('probe_modes')}. {mend}"
        if slices > 1:
            mend = f"Give fewer {flag('slices')}. {mend}"
        on_each_rank(self.pool, lambda: self.room.require(run.needed, purpose, mend))

    def slices_for_survey(self, at_least: int) -> int:
        """The most that it may give the object, or 0 if it has no room to look at all."""
        counts = range(max(at_least, _FIRST_SLICES), MOST_SLICES + 1)
        free = self.room.bytes - WORKING_BYTES
        most = max((each for each in counts if self.footprint.surveyed(each) <= free), default=0)
        if not most and self.footprint.surveyed(at_least, _FIRST_SLICES) <= free:
            most = at_least
        return min(self.pool.gather(most))
