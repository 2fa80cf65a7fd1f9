"""ePIE's help with a start that is far from right.

There the misfit is not noise, and a strong object is not what the preconditioner expects. ePIE
moves the probe and the object after every frame, and needs neither.
"""

from collections.abc import Sequence

from ...model.scan import Scan
from ...parallel.pool import WorkerPool
from ...priors.denoise import Denoiser
from ..noise_model import ABOVE_NOISE
from ..residuals import FAR_ABOVE_NOISE, gross_misfit, sample_of
from ..sweep import sweep
from ..trial import Split, Variant, leads, stages
from ..visit import Rule

_SWEEPS_AT_ONCE, _MOST_ROUNDS = 10, 15
_MILD_DENOISER = Denoiser(0.2, 0.2)
"""It finds the way out of a stall sooner than plain ePIE, above all on dim frames. The paper's 5%
cannot fit a sharp object."""
_STILL_RISING = 0.03
"""The gain of two rounds. ePIE often lingers on a plateau while it finds the probe."""
_SURE, _CLEAR_GAIN = 3.0, 0.5
"""Standard errors, and a gain. Where noise makes half of the misfit, nothing can gain as much."""


def improved_by_epie(split: Split, steep: bool, update_probe: bool, seed: int) -> int:
    """Try ePIE if the error still falls steeply, or has stalled above the noise.

    It goes on while it predicts the held-out frames better and better, or is itself far off. If it
    ends clearly ahead, put its estimate into the scans and return its sweeps. Otherwise 0.
    """
    # A trial that fails costs only time, so it takes less than a verdict does.
    stalled = _is_off(split.fitted(split.scans), split.pool, ABOVE_NOISE)
    if not (steep or stalled):
        return 0
    rule = Rule(1.0, float(update_probe), _MILD_DENOISER if stalled else None, photon_error=False)
    ranks = WorkerPool(split.pool.comm)  # Threads would make the image depend on their number.

    def one_round(scans: Sequence[Scan], _: WorkerPool, index: int) -> None:
        for number in range(_SWEEPS_AT_ONCE):
            sweep(scans, ranks, rule, (seed, (index + 1) * _SWEEPS_AT_ONCE + number))

    scores = [split.validate(split.scans)]
    for outcome in stages(split, Variant(one_round, _MOST_ROUNDS)):
        if (latest := outcome.validation) is None:
            return 0
        scores.append(latest)
        # A stalled estimate has no claim to stay, and a few held-out frames are never sure.
        is_ahead = leads(latest, scores[0], 0 if stalled else _SURE, _CLEAR_GAIN)
        if len(scores) <= 2 or (is_ahead and leads(latest, scores[-3], 0, _STILL_RISING)):
            continue
        may_escape = stalled and update_probe and latest.score > scores[0].score
        if not (may_escape and _is_off(outcome.fitted, split.pool, FAR_ABOVE_NOISE)):
            break
    if not is_ahead:
        return 0
    for scan, better in zip(split.scans, outcome.scans, strict=True):
        scan.obj[:], scan.probe[:] = better.obj, better.probe
    return outcome.sweeps * _SWEEPS_AT_ONCE


def _is_off(scans: Sequence[Scan], pool: WorkerPool, times_noise: float) -> bool:
    # Fractions of a pixel matter little to so large a misfit.
    samples = (sample_of(scan, pool, subpixel=False) for scan in scans)
    return any(gross_misfit(sample, pool, times_noise) for sample in samples)
