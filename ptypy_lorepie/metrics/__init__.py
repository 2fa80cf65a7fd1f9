"""Figures of merit. Every function that takes two images takes the reference first."""

from ..solver.validation import Validation
from .comparison import Scores, align, compare
from .fidelity import nrmse_db, psnr_db, ssim
from .prediction import validate
from .rings import RingCorrelation, ring_correlation
from .thinning import Sampling, sampling

__all__ = [
    "RingCorrelation",
    "Sampling",
    "Scores",
    "Validation",
    "align",
    "compare",
    "nrmse_db",
    "psnr_db",
    "ring_correlation",
    "sampling",
    "ssim",
    "validate",
]
