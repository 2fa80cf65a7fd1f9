"""Where the beam has been."""

from numpy.typing import NDArray

from .compiler import entry


@entry
def add_at_corners(image: NDArray, window: NDArray, corners: NDArray) -> None:
    """Add `window` to `image` once at each of `corners`."""
    for place in range(len(corners)):
        top, left = corners[place, 0], corners[place, 1]
        for row in range(window.shape[0]):
            target, source = image[top + row, left:], window[row]
            for column in range(len(source)):
                target[column] += source[column]
