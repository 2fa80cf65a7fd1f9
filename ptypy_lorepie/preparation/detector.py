"""This rank's frames, made clean, with all that they tell about the detector."""

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from ..calibration.disc import Disc, fit_disc
from ..messages import Messages
from ..parallel.collective import on_each_rank, on_first_rank
from ..parallel.pool import WorkerPool, share_out
from ..readers import FrameSource
from ..readers.limits import show_shape
from .bad_pixels import filled_in, find_bad_pixels
from .framing import Framing, choose_framing
from .layout import Layout
from .loading import Block, Converter, load_frames
from .survey import Survey, pick_sample, survey

_EVENTS_FOR_A_SHARP_DISC = 1e5
_CENTRED_WITHIN_PX = 1.0


@dataclass(frozen=True, eq=False)
class Recording:
    """The fields that `Experiment` shares with it mean the same."""

    frames: NDArray
    own: NDArray[np.intp]
    left_out: NDArray[np.intp]
    mask: NDArray[np.bool_]
    mean_frame: NDArray[np.float64]
    disc: Disc | None
    axis_px: tuple[float, float]
    """Where the optical axis meets `frames`."""
    converter: Converter

    def unbinned(self) -> tuple[Converter, Disc | None]:
        """A converter that centres and mends but does not bin, and the disc in its frames."""
        framing = self.converter.framing
        converter = Converter(self.converter.repair, replace(framing, binning=1))
        return converter, self.disc and _rescaled(self.disc, framing.binning)


def record(
    source: FrameSource,
    layout: Layout,
    given_mask: NDArray | None,
    binning: int,
    reserve: Callable[[int, np.dtype], object],
    pool: WorkerPool,
    messages: Messages,
) -> Recording:
    """`reserve(side, dtype)` refuses frames that would not fit in memory."""
    stored, places = layout.stored[layout.used], layout.places[layout.used]
    own = share_out(places, pool.size)[pool.rank]
    picked = pick_sample(len(stored), source.frame_shape)
    sampled = np.intersect1d(own, picked)
    sample = sampled, on_each_rank(pool, lambda: source.read(stored[sampled]))
    parts = pool.gather(sample)

    seen = on_first_rank(pool, lambda: survey(_in_order(parts), given_mask, source.name))
    parts.clear()
    framing = choose_framing(seen.pattern, seen.centre_px, seen.in_corner, binning)
    converter = Converter(seen.repair, framing)
    messages.add(seen.messages)
    messages.notes += _framing_notes(seen, framing)
    frames, own, left_out = load_frames(
        source,
        stored,
        places,
        own,
        sample,
        converter,
        seen.quantum,
        lambda dtype: reserve(framing.side, dtype),
        pool,
        messages,
    )
    count = len(stored) - len(left_out)
    mean = pool.sum(frames.sum(axis=0, dtype=float)) / count

    mask, masked = converter.mask, seen.masked
    if binning == 1 and count > len(picked):
        # All frames together show faults that the sample was too dim for.
        hot, dead = find_bad_pixels(mean, seen.quantum * mean, count, seen.quantum, mask)
        frames[:, hot] = 0
        mask = mask & ~hot & ~dead
        masked = masked + Counter(hot=int(hot.sum()), dead=int(dead.sum()))
    if found := [f"{number:,} {kind}" for kind, number in masked.items() if number]:
        messages.notes.append(f"Masked bad detector pixels: {', '.join(found)}.")

    mean = filled_in(mean, mask)
    disc, axis = on_first_rank(pool, lambda: _disc_and_axis(mean, mask, seen, framing))
    return Recording(frames, own, left_out, mask, mean, disc, axis, converter)


def _in_order(parts: list[Block]) -> NDArray:
    if len(parts) == 1:
        return parts[0][1]
    rows, frames = (np.concatenate(column) for column in zip(*parts, strict=True))
    return frames[np.argsort(rows)]


def _disc_and_axis(
    mean: NDArray, mask: NDArray, seen: Survey, framing: Framing
) -> tuple[Disc | None, tuple[float, float]]:
    """From the mean of all frames, unless binning cost more than the sample's noise does."""
    disc = None
    if seen.events < _EVENTS_FOR_A_SHARP_DISC or seen.disc is None:
        disc = fit_disc(mean, mask)
    if disc is None and seen.disc is not None:
        centre = []
        for taken, size, at in zip(
            (framing.rows, framing.columns), seen.pattern.shape, seen.centre_px, strict=True
        ):
            pixel = min(max(round(at), 0), size - 1)
            in_window = np.flatnonzero(taken == (pixel - seen.in_corner * (size // 2)) % size)[0]
            centre.append(float(in_window + at - pixel))
        disc = _rescaled(replace(seen.disc, centre_px=(centre[0], centre[1])), 1 / framing.binning)
    y, x = disc.centre_px if disc else ndimage.center_of_mass(mean)
    return disc, (float(y), float(x))


def _rescaled(disc: Disc, factor: float) -> Disc:
    y, x = ((at + 0.5) * factor - 0.5 for at in disc.centre_px)
    return replace(disc, centre_px=(y, x), radius_px=disc.radius_px * factor)


def _framing_notes(seen: Survey, framing: Framing) -> list[str]:
    notes = []
    shape = seen.pattern.shape
    if seen.in_corner:
        notes.append("Moved zero frequency from the corner of the frames to their centre.")
    y, x = (at - size // 2 for at, size in zip(seen.centre_px, shape, strict=True))
    if math.hypot(y, x) > _CENTRED_WITHIN_PX:
        notes.append(
            f"Centred the {'disc' if seen.disc else 'pattern'}, which was off-centre by "
            f"{round(y, 1) + 0:+} rows and {round(x, 1) + 0:+} columns."
        )
    window = len(framing.rows)
    if shape != (window, window):
        done = ["cropped"] * (max(shape) > window) + ["padded"] * (min(shape) < window)
        notes.append(
            f"{' and '.join(done).capitalize()} the frames from {show_shape(shape)} to "
            f"{window} x {window} pixels, a square that transforms quickly."
        )
    return notes
