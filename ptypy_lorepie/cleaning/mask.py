"""Which detector pixels a mask keeps. Masks come both ways round."""

import re
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from ..errors import InputError
from ..findings import Finding, flag
from ..findings import cleaning as say
from ..readers import FrameSource, open_frames
from ..readers.arrays import read_named_array
from ..readers.limits import show_shape
from .statistics import pick_sample

_FAULT_BITS = {r"(.*/)?pixel_mask(_\d+)?": 0xFFFF, r"entry_\d+/.*/mask": 0xFFF}
"""By the array's name in NeXus (and Dectris) and in CXI. The higher bits only annotate."""
_NAMED = {"bad": r"(^|[^a-z])(bad|dead|hot|invalid)", "good": r"(^|[^a-z])(good|valid|weight)"}
_FAULTS_AT_MOST = 0.15
"""This is a share of the pixels. The gaps between a detector's modules take up to a tenth."""


def good_pixels(
    given: Any, marks: str | None, source: FrameSource, stored: NDArray[np.intp]
) -> tuple[NDArray[np.bool_] | None, list[Finding]]:
    """The user's mask, an array or a path, or else the file's own. `stored` are the frames."""
    findings: list[Finding] = []
    if given is None:
        if marks:
            raise InputError(
                f"{flag('mask_marks')} has no effect without {flag('mask')}. Add one, or leave it "
                "out."
            )
        good = source.header.mask
        if good is not None and not good.all():
            findings.append(say.mask_from_file((~good).sum(), good.size))
        return good, findings

    values, marks = _read(given, marks, source)
    values = np.nan_to_num(values, nan=marks == "bad")
    has_both_signs = marks != "bad" and values.min() < 0 < values.max()
    marked = values > 0 if has_both_signs else values != 0
    light = _light(source, stored)
    is_boolean, is_guess = values.dtype.kind == "b", marks is None
    if marks is None:
        # Non-zero means good, unless that would keep neither the pixels nor the light. True is
        # overruled only where it can be nothing but a list of faults.
        is_few = marked.mean() < (_FAULTS_AT_MOST if is_boolean else 0.5)
        marks = "bad" if is_few and light[marked].sum() < 0.5 else "good"
    good, other = (marked, "bad") if marks == "good" else (~marked, "good")
    if not good.any():
        raise InputError(
            f"The mask leaves out every pixel. Check it, or give {flag('mask_marks', other)}."
        )

    findings.append(say.mask_applied((~good).sum(), good.size, marks, is_boolean, is_guess))
    if is_guess and is_boolean and marks == "bad":
        findings.append(say.mask_reversed(marked.sum()))
    if (hidden := light[~good].sum()) > 0.5:
        findings.append(say.mask_hides_counts(hidden, remedy={"mask_marks": other}))
    return good, findings


def _read(given: Any, marks: str | None, source: FrameSource) -> tuple[NDArray, str | None]:
    """The values, and what the non-zero ones mark if the user or the format says so."""
    values, name = (np.squeeze(given), "") if isinstance(given, np.ndarray) else _from_file(given)
    if values.shape != source.frame_shape or values.dtype.kind not in "buif":
        raise InputError(
            f"The mask has {show_shape(values.shape)} {values.dtype.name} values, but the frames "
            f"have {show_shape(source.frame_shape)} pixels. Give {flag('mask')} a real image of "
            "the unbinned detector."
        )
    for pattern, bits in _FAULT_BITS.items():
        if marks != "good" and re.fullmatch(pattern, name):
            return np.nan_to_num(values, nan=1).astype(np.int64) & bits, "bad"
    leaf = name.rpartition("/")[2].lower()
    named = (side for side, pattern in _NAMED.items() if re.search(pattern, leaf))
    return values, marks or next(named, None)


def _from_file(path: Any) -> tuple[NDArray, str]:
    try:
        return read_named_array(path, "mask")
    except InputError:
        # Another scan may lend its mask, though Ptypy keeps that as weights for every frame.
        with suppress(InputError), open_frames(path) as other:
            if other.header.mask is not None:
                return other.header.mask, "good"
        raise


def _light(source: FrameSource, stored: NDArray[np.intp]) -> NDArray[np.float64]:
    """Each pixel's share of the counts, without those that are hot, stuck or undefined."""
    sample = source.read(stored[pick_sample(len(stored), source.frame_shape)])
    with np.errstate(over="ignore"):
        sample = np.nan_to_num(sample.astype(np.float32), copy=False, posinf=0).clip(0)
    varies = sample.min(axis=0) < sample.max(axis=0)
    light = ndimage.median_filter(sample.mean(axis=0, dtype=float) * varies, 3)
    return light / light.sum() if light.any() else np.full(light.shape, 1 / light.size)
