"""The best K-term approximation of a real image in an orthonormal basis."""

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from ..errors import InputError
from . import wavelets


def check_basis(basis: object, name: str) -> str:
    """The basis in its standard spelling."""
    spelt = str(basis).lower()
    if spelt not in ("dct", "dft") and not wavelets.is_orthogonal(spelt):
        raise InputError(
            f"{name} '{basis}' is not an orthogonal basis. Choose dct, dft or an orthogonal "
            "wavelet: haar, db1 to db38, sym2 to sym20 or coif1 to coif17."
        )
    return spelt


def term_count(fraction: float, size: int) -> int:
    return max(1, round(fraction * size))


def keep_largest(image: NDArray, count: int, basis: str = "dct") -> NDArray:
    """Keep the constant and the `count - 1` largest other terms. Of equals, the first wins."""
    if count >= image.size:
        return image
    if basis == "dct":
        terms = fft.dctn(image, norm="ortho")
        return fft.idctn(terms * _largest(terms, count), norm="ortho")
    if basis == "dft":
        terms = fft.fft2(image)
        return fft.ifft2(terms * _largest_pairs(terms, count)).real
    terms = wavelets.forward(image, basis)
    return wavelets.inverse(terms * _largest(terms, count), basis)


def _largest(terms: NDArray, count: int) -> NDArray[np.bool_]:
    sizes = np.abs(terms).ravel()
    sizes[0] = np.inf
    threshold = np.partition(sizes, -count)[-count]
    kept = sizes > threshold
    kept[np.flatnonzero(sizes == threshold)[: count - np.count_nonzero(kept)]] = True
    return kept.reshape(terms.shape)


def _largest_pairs(terms: NDArray, count: int) -> NDArray[np.bool_]:
    """Fourier terms of a real image stay or go in conjugate pairs, which count as two."""
    index = np.arange(terms.size)
    partner = np.roll(index.reshape(terms.shape)[::-1, ::-1], 1, (0, 1)).ravel()
    sizes = np.abs(terms).ravel()
    sizes = np.maximum(sizes, sizes[partner])
    kept = _largest(sizes, count)
    # A tie at the threshold may have split pairs: complete half of them, and drop the rest.
    split = np.flatnonzero(kept & ~kept[partner])
    kept[partner[split[: len(split) // 2]]] = True
    kept[split[len(split) // 2 :]] = False
    singles = np.flatnonzero((partner == index) & ~kept)
    if len(split) % 2 and len(singles):
        kept[singles[sizes[singles].argmax()]] = True
    return kept.reshape(terms.shape)
