"""An object's phase without the jumps at ±π.

Every step adds whole turns to pixels, and nothing else. A step is taken only where it removes most
jumps. Those of speckle end at vortices and cannot be removed, so noise gains no plateaus.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage
from scipy.sparse.linalg import LinearOperator, cg

from ..priors.phase import phasor

_TURN = np.float32(2 * np.pi)
_CUTS = 32
_SMOOTHING_PX = 1.5
_MOST_JUMPS_LEFT = 0.25
_CONJUGATE_GRADIENT_STEPS = 8
_LEAST_WEIGHT = 0.01


def unwrapped_phase(wave: NDArray, inside: NDArray[np.bool_]) -> NDArray[np.floating]:
    """The phase of `wave`. It is `np.angle(wave)` if that has no jump among the pixels `inside`."""
    angle = np.angle(wave)
    wrapped = angle.astype(np.float32)
    if not _jumps(wrapped, inside).any():
        return angle
    phase = _with_best_cut(wrapped, inside)
    if _jumps(phase, inside).any():
        phase = _with_wraps_removed(_along_slow_phase(phase, inside), inside)
    phase -= _TURN * np.round(np.median(phase[inside]) / _TURN)
    # Beyond the scan, a lit rim continues the specimen, but an unlit corner does not.
    phase = _where_better(np.where(inside, phase, wrapped), phase)
    return angle + _TURN * np.round((phase - wrapped) / _TURN)


def _with_best_cut(phase: NDArray, inside: NDArray[np.bool_]) -> NDArray:
    """Put `phase` in the range of 2π which makes it smoothest, for columns too narrow to follow.

    Curvature decides, not the count of jumps: a column's top may be over π above its flanks, and
    only that they rise towards it tells it from a pit.
    """
    phase, counted = _wrapped(phase), ndimage.binary_erosion(inside, border_value=1)
    cuts = np.linspace(-np.pi, np.pi, _CUTS, endpoint=False, dtype=np.float32)
    roughness = [_curvature(phase + _TURN * (phase < cut)).sum(where=counted) for cut in cuts]
    return phase + _TURN * (phase < cuts[np.argmin(roughness)])


def _along_slow_phase(phase: NDArray, inside: NDArray[np.bool_]) -> NDArray:
    """Follow a smoothed copy, if that wraps: noise and columns may hide the wraps of a hill."""
    wrapped = np.angle(ndimage.gaussian_filter(phasor(phase), _SMOOTHING_PX))
    jumps = _jumps(wrapped, inside).sum()
    if not jumps:
        return phase
    slow = _least_squares(wrapped, inside)
    if _jumps(slow, inside).sum() > _MOST_JUMPS_LEFT * jumps:
        return phase
    guided = slow + _with_best_cut(phase - slow, inside)
    return min(phase, guided, key=lambda each: _curvature(each).sum(where=inside))


def _with_wraps_removed(phase: NDArray, inside: NDArray[np.bool_]) -> NDArray:
    """Unwrap pixel by pixel, for tall columns and steep slopes."""
    if not _jumps(phase, inside).any():
        return phase
    other = _least_squares(phase, inside)
    turns = np.round((other - phase) / _TURN).astype(int)[inside]
    commonest = np.bincount(turns - turns.min()).argmax() + turns.min()
    return _where_better(phase, other - _TURN * np.float32(commonest))


def _where_better(phase: NDArray, other: NDArray) -> NDArray:
    """Take `other` in each connected region where it is smoother and lacks most of the jumps."""
    regions = ndimage.label(ndimage.binary_dilation(np.abs(other - phase) > np.pi))[0]

    def sums(values: NDArray) -> NDArray:
        return np.bincount(regions.ravel(), values.ravel())

    everywhere = np.ones(phase.shape, bool)
    before, after = (sums(_jumps(each, everywhere)) for each in (phase, other))
    smoother = sums(_curvature(other) - _curvature(phase)) < 0
    return np.where((smoother & (after < _MOST_JUMPS_LEFT * before))[regions], other, phase)


def _least_squares(phase: NDArray, inside: NDArray[np.bool_]) -> NDArray:
    """Add the turns that bring `phase` nearest to the integral of its wrapped differences.

    The weighted solution of Ghiglia and Romero (1994): conjugate gradients, with the DCT as the
    preconditioner. Differences near a vortex, or beyond the scan, count for little.
    """
    down, across = (_wrapped(np.diff(phase, axis=axis)) for axis in (0, 1))
    vortices = np.abs(np.diff(down, axis=1) - np.diff(across, axis=0)) > np.pi
    vortices &= inside[1:, 1:] & inside[1:, :-1] & inside[:-1, 1:] & inside[:-1, :-1]
    sound = inside & ~ndimage.maximum_filter(np.pad(vortices, ((0, 1), (0, 1))), 4)
    weight = np.where(sound, np.float32(1), np.float32(_LEAST_WEIGHT))
    weights = np.minimum(weight[1:], weight[:-1]), np.minimum(weight[:, 1:], weight[:, :-1])
    rows, columns = phase.shape
    padded = [fft.next_fast_len(side, real=True) for side in phase.shape]
    by_row, by_column = (2 - 2 * np.cos(np.pi * np.arange(n) / n) for n in padded)
    eigenvalues = (by_row[:, None] + by_column).astype(np.float32)
    eigenvalues[0, 0] = np.inf

    def normal(flat: NDArray) -> NDArray:
        steps = (np.diff(flat.reshape(phase.shape), axis=axis) * weights[axis] for axis in (0, 1))
        return -_divergence(*steps).ravel()

    def precondition(flat: NDArray) -> NDArray:
        terms = fft.dctn(flat.reshape(phase.shape), s=padded, norm="ortho")
        return fft.idctn(terms / eigenvalues, norm="ortho")[:rows, :columns].ravel()

    system, preconditioner = (
        LinearOperator((phase.size,) * 2, each, dtype=np.float32) for each in (normal, precondition)
    )
    target = -_divergence(down * weights[0], across * weights[1]).ravel()
    start = precondition(-_divergence(down, across))
    fit, _ = cg(
        system, target, start, maxiter=_CONJUGATE_GRADIENT_STEPS, M=preconditioner, atol=1e-3
    )
    misfit = fit.reshape(phase.shape) - phase
    misfit -= np.angle(phasor(misfit).sum(where=inside))
    return phase + _TURN * np.round(misfit / _TURN)


def _wrapped(phase: NDArray) -> NDArray:
    return phase - _TURN * np.round(phase / _TURN)


def _jumps(phase: NDArray, inside: NDArray[np.bool_]) -> NDArray[np.uint8]:
    """Count each pixel's next neighbours, down and across, that differ from it by over π."""
    jumps = np.zeros(phase.shape, np.uint8)
    jumps[:-1] += (np.abs(np.diff(phase, axis=0)) > np.pi) & inside[1:] & inside[:-1]
    jumps[:, :-1] += (np.abs(np.diff(phase, axis=1)) > np.pi) & inside[:, 1:] & inside[:, :-1]
    return jumps


def _divergence(down: NDArray, across: NDArray) -> NDArray:
    total = np.zeros((len(across), down.shape[1]), np.float32)
    total[:-1] += down
    total[1:] -= down
    total[:, :-1] += across
    total[:, 1:] -= across
    return total


def _curvature(phase: NDArray) -> NDArray:
    return np.abs(_divergence(np.diff(phase, axis=0), np.diff(phase, axis=1)))
