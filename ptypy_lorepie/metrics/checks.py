"""What every figure of merit asks of its arguments."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..errors import InputError


def checked_pair(
    reference: ArrayLike, image: ArrayLike, mask: ArrayLike | None, *, real: bool = False
) -> tuple[NDArray, NDArray, NDArray[np.bool_]]:
    """Two images in double precision, and their mask. Undefined pixels outside it become 0."""
    pair = [np.asarray(reference), np.asarray(image)]
    if pair[0].ndim != 2 or pair[0].shape != pair[1].shape:
        raise InputError(
            f"The images must be 2-D and of one shape, not {pair[0].shape} and {pair[1].shape}."
        )
    inside = np.ones(pair[0].shape, bool) if mask is None else np.asarray(mask, bool)
    if inside.shape != pair[0].shape:
        raise InputError(f"The mask is {inside.shape}, but the images are {pair[0].shape}.")
    if not inside.any():
        raise InputError("There are no pixels to compare. Make the mask True where they count.")
    for index, name in enumerate(("reference", "image")):
        values = pair[index]
        if values.dtype.kind not in ("biuf" if real else "biufc"):
            mend = "Pass its phase, np.angle(...)." if values.dtype.kind == "c" else "Pass numbers."
            raise InputError(f"The {name} is of type {values.dtype}. {mend}")
        finite = np.isfinite(values)
        if not finite[inside].all():
            raise InputError(f"The {name} holds NaN or infinite values. Mask them out.")
        pair[index] = np.where(finite, values, 0).astype(np.result_type(values, float))
    return pair[0], pair[1], inside
