"""The parts of the adaptive method that can be left out, to measure what each is worth."""

from dataclasses import dataclass, field

from ...priors.sliding import SlidingDenoiser


@dataclass(frozen=True)
class Parts:
    denoiser: SlidingDenoiser | None = field(default_factory=SlidingDenoiser)
    background: bool = True
    poisson: bool = True
    transfer: bool = True
    momentum: bool = True
    guard_probe: bool = True
    positivity: bool = True
    aberrations: bool = True
    jitter: bool = True
    """Without this, the probe keeps those that it starts with."""
    modes: bool = True
    """Without this, the probe's modes keep the coherence that they start with."""
