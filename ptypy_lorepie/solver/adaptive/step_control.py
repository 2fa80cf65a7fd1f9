"""Step control: shorter steps after a rise of the misfit, the momentum, and convergence."""

import math
from dataclasses import dataclass

from ..schedule import (
    CHECK_EVERY,
    FEWEST_ON_SUBSETS,
    FIRST_REFRESHES,
    LAST_THINNINGS,
    MOST_ON_SUBSETS,
    REFRESH_EVERY,
    ROUGH_SWEEP,
    USUAL_ON_SUBSETS,
)

_AT_REST_ON_SUBSETS = 1.5
"""A drift. Each new subset moves the image by about its own noise, or twice that on real scans."""
# The misfit of a sound run wavers by well under 1% from sweep to sweep.
_OVERSHOOT = 1.03
_SHORTEN, _LENGTHEN = 0.6, 1.05
# Drifts as multiples of the noise that the image holds anyway.
_NEGLIGIBLE, _SMALL = 0.45, 1.0
_NO_LONGER_FALLING = 0.85
_UNSEEN_CHANGE = 0.01
"""Of the image's contrast. Bright frames would go on refining an image that no longer changes."""
_STEEP = 0.9
"""An error that falls by this factor between two checks is not yet noise."""
_SLOW_FALL = 0.002
_CALM_MOMENTUM, _FULL_MOMENTUM = 0.7, 0.88
_FORGETTING, _FORGETTING_AFTER_SUBSETS = 0.3, 0.5
"""Estimates from fewer frames are noisier, and had better be forgotten soon."""


@dataclass
class StepControl:
    sweeps: int = 0
    first_error: float = math.inf
    least_misfit: float = math.inf
    step_scale: float = 1.0
    """The fraction of the full steps that is taken."""
    fall: float = 0.0
    """By which fraction the misfit has lately fallen in a sweep."""
    drift: float = math.inf
    converged: bool = False
    checked_error: float = math.inf
    steep: bool = False
    rough: bool = False
    """Whether the start may be far from right, and ePIE is yet to be tried."""
    epie_sweeps: int = 0
    probe_start: int = 0
    """The sweeps before the probe is updated."""
    thinning: float = 1.0
    """One in how many frames the first sweeps visit."""

    subset_sweeps: int = 0
    """How many did. 0 while they go on."""
    settled_on_subsets: bool = False
    """Then all frames have only the fine detail to add, which held-out ones show the end of."""
    last_arrival: int = 0
    """The sweep before which frames last arrived."""

    @property
    def on_subsets(self) -> bool:
        return self.thinning > 1 and not self.subset_sweeps

    @property
    def thinning_now(self) -> float:
        """That of the next sweep, if frames are still held out."""
        left = LAST_THINNINGS[self.sweeps - self.subset_sweeps :] if self.settled_on_subsets else ()
        return self.thinning if self.on_subsets else min(self.thinning, *left[:1] or [1])

    @property
    def forgetting(self) -> float:
        """The latest estimate's share in the running mean, which averages over grids of tiles."""
        if self.sweeps < CHECK_EVERY:
            return 1
        return _FORGETTING_AFTER_SUBSETS if self.settled_on_subsets else _FORGETTING

    def note_error(self, error: float, above_noise: bool) -> None:
        """Unlike the misfit, the Fourier error keeps its scale from sweep to sweep."""
        if self.sweeps == 0:
            self.first_error = error
        if (self.sweeps + 1) % CHECK_EVERY == 0:
            self.steep, self.checked_error = error < _STEEP * self.checked_error, error
            self.rough = (self.steep or above_noise) and self.sweeps + 1 == ROUGH_SWEEP

    def note_epie(self, sweeps: int) -> None:
        self.rough, self.epie_sweeps = False, sweeps
        if sweeps:
            self.step_scale, self.least_misfit = 1.0, math.inf

    def note_arrival(self) -> None:
        """New frames raise the misfit, and have yet to be fitted."""
        self.last_arrival, self.converged, self.settled_on_subsets = self.sweeps, False, False
        self.least_misfit = self.drift = math.inf

    def overshot(self, misfit: float) -> bool:
        """Note a sweep's misfit, and adapt the steps to it."""
        # A refresh changes the misfit's offset and background, and so its scale.
        worse = misfit > _OVERSHOOT * self.least_misfit and not self.refresh_due
        self.step_scale = (
            self.step_scale * _SHORTEN if worse else min(self.step_scale * _LENGTHEN, 1.0)
        )
        if not self.refresh_due and math.isfinite(self.least_misfit):
            # Capped, so that one great fall, as when the flux is fitted, is soon forgotten.
            fall = min(max(1 - misfit / (self.least_misfit or 1), 0), 3 * _SLOW_FALL)
            self.fall += (fall - self.fall) / CHECK_EVERY
        self.least_misfit = misfit if worse or self.refresh_due else min(misfit, self.least_misfit)
        return worse

    def note_drift(self, over_noise: float, over_contrast: float) -> None:
        """Both are the image's change over the last few sweeps."""
        drift = float(over_noise) / self.step_scale
        stalled = _NO_LONGER_FALLING * self.drift < drift < _SMALL
        in_the_noise = self.fall < _SLOW_FALL and (drift < _NEGLIGIBLE or stalled)
        unseen = bool(over_contrast < _UNSEEN_CHANGE * self.step_scale) and not self.steep
        self.converged = self.sweeps > CHECK_EVERY and (in_the_noise or unseen)
        if self.on_subsets and self.sweeps >= FEWEST_ON_SUBSETS:
            bound = _AT_REST_ON_SUBSETS * (1 + (self.sweeps >= USUAL_ON_SUBSETS))
            self.settled_on_subsets = drift < bound and not self.steep
            if self.settled_on_subsets or self.sweeps >= MOST_ON_SUBSETS:
                self.subset_sweeps, self.converged = self.sweeps, False
        self.drift = drift

    @property
    def momentum(self) -> float:
        """More in a long descent. Near the end it would only amplify the tiles' jitter."""
        descent = min(self.fall / (2 * _SLOW_FALL), 1) * self.step_scale
        return _CALM_MOMENTUM + descent * (_FULL_MOMENTUM - _CALM_MOMENTUM)

    @property
    def refresh_due(self) -> bool:
        since_start = self.sweeps - ROUGH_SWEEP if self.epie_sweeps else self.sweeps
        on_all_frames = self.subset_sweeps + len(LAST_THINNINGS) * self.settled_on_subsets
        return (
            since_start in FIRST_REFRESHES
            or self.sweeps % REFRESH_EVERY == 0
            or self.sweeps in (on_all_frames, self.last_arrival)
        )
