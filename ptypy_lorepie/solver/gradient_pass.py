"""The gradient over this rank's frames of a scan. The order of the frames does not matter."""

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from ..model.forward import Detector, patch_at, shifted
from ..model.gradients import GradientModel, Gradients
from ..model.multislice import to_entrance
from ..model.scan import NearField, Scan
from ..parallel.pool import WorkerPool, share_out

# A thread with fewer frames would spend its time shifting probes.
_FEWEST_FRAMES_PER_THREAD = 32
# Odd, so that a whole-pixel position needs no shift. The error left is 0.06 pixels rms.
_SHIFTS_PER_PIXEL = 5
_DOWN, _ACROSS = np.eye(2)


def rounded_shifts(shifts_px: NDArray) -> NDArray[np.float64]:
    """The nearest of a few shifts, so that many frames share one shifted probe."""
    reach = _SHIFTS_PER_PIXEL // 2
    return np.clip(np.round(shifts_px * _SHIFTS_PER_PIXEL), -reach, reach) / _SHIFTS_PER_PIXEL + 0.0


def gradient_pass(
    scan: Scan, pool: WorkerPool, detector: Detector, halves: NDArray, shifts: NDArray
) -> tuple[Gradients, NDArray]:
    """The gradients and each frame's errors, with its row of `shifts`: see `Scan.shared_shift`."""
    corners, count = scan.corners(), len(scan.frames)
    whole, errors = Gradients.zeros(scan.obj, scan.probe), np.zeros((count, 3))
    if not count:
        return whole, errors
    entering = to_entrance(scan.probe, scan.slices, scan.slice_spacing_px2)
    threads = max(1, min(pool.workers, count // _FEWEST_FRAMES_PER_THREAD))

    def work(job: tuple[NDArray, GradientModel, NDArray, NDArray, Gradients]) -> None:
        frames, model, low, obj, sums = job
        gradient = np.zeros_like(scan.probe)
        noise = np.zeros_like(gradient)
        # Shifting along one axis at a time saves nearly half of the transforms.
        for down, row in _grouped(frames, shifts[:, 0]):
            lowered, of_row = shifted(entering, down * _DOWN), np.zeros_like(gradient)
            for across, group in _grouped(row, shifts[:, 1]):
                probe = shifted(lowered, across * _ACROSS)
                sums.probe[:] = 0
                places = corners[group] - low
                errors[group] = model.add(group, places, halves[group], obj, probe, sums)
                first, second = sums.probe
                of_row += shifted(first + second, -across * _ACROSS)
                noise += first - second  # Shifted or not, it is as good a sample.
            gradient += shifted(of_row, -down * _DOWN)
        sums.probe = np.stack([gradient + noise, gradient - noise]) / 2

    def work_near(job: tuple[NDArray, GradientModel, NDArray, NDArray, Gradients]) -> None:
        frames, model, low, tile, kept = job
        (rows, columns), fast = tile.shape[1:], fft.next_fast_len
        obj = np.pad(tile, ((0, 0), (0, fast(rows) - rows), (0, fast(columns) - columns)), "edge")
        sums = Gradients.zeros(obj, scan.probe)
        gradient = np.zeros_like(sums.obj)
        for down, row in _grouped(frames, shifts[:, 0]):
            raised, of_row = shifted(obj, -down * _DOWN), np.zeros_like(gradient)
            for across, group in _grouped(row, shifts[:, 1]):
                moved, places = shifted(raised, -across * _ACROSS), corners[group] - low
                sums.obj[:] = 0
                errors[group] = model.add(group, places, halves[group], moved, entering, sums)
                of_row += shifted(sums.obj, across * _ACROSS)
            gradient += shifted(of_row, down * _DOWN)
        kept.obj = gradient[..., :rows, :columns]
        kept.object_illumination = sums.object_illumination[:rows, :columns]
        kept.probe, kept.probe_illumination = sums.probe, sums.probe_illumination

    # Made here, since the memory that a thread has freed is of no use to the others.
    jobs, models = [], GradientModel.for_threads(scan, detector, threads)
    for frames, model in zip(share_out(corners, threads), models, strict=True):
        low = corners[frames].min(axis=0)
        shape = tuple(corners[frames].max(axis=0) - low + scan.probe.shape[1:])
        obj = np.ascontiguousarray(patch_at(scan.obj, low, shape))
        jobs.append((frames, model, low, obj, Gradients.zeros(obj, scan.probe)))
    pool.map(work_near if isinstance(scan.optics, NearField) else work, jobs)
    for _, _, low, obj, sums in jobs:
        patch_at(whole.obj, low, obj.shape)[:] += sums.obj
        patch_at(whole.object_illumination, low, obj.shape)[:] += sums.object_illumination
        whole.probe += sums.probe
        whole.probe_illumination += sums.probe_illumination
    whole.probe = to_entrance(whole.probe, scan.slices, -scan.slice_spacing_px2)
    return whole, errors


def _grouped(frames: NDArray, values: NDArray) -> list[tuple[float, NDArray]]:
    return [(value, frames[values[frames] == value]) for value in np.unique(values[frames])]
