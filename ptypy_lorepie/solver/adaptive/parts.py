"""The parts of the adaptive method that can be left out, to measure what each is worth."""

from dataclasses import dataclass, field

from ...priors.sliding import SlidingDenoiser


@dataclass(frozen=True)
class Parts:
    denoiser: SlidingDenoiser | None = field(default_factory=SlidingDenoiser)
    transfer: bool = True
    momentum: bool = True
    guard_probe: bool = True
    positivity: bool = True
