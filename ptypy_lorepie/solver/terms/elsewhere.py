"""The terms that the cleaning or the probe's own step fits, unless they are given."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from ...model.instrument import Estimate
from .term import Term


class Descan(Term):
    """A (2, 3) matrix. Times (y, x, 1) of a position, it gives how far a frame has moved."""

    name = "descan"

    def rebinned(self, estimate: Estimate, factor: float) -> Estimate:
        return replace(estimate, value=estimate.value / factor)


class Aberrations(Term):
    """If they are given, the probe keeps those that it starts with."""

    name, setting = "aberrations", "refine_aberrations"


class StartProbe(Term):
    """A given one settles the sign of the phase."""

    name, setting = "probe", "probe"

    def given(self, settings: Mapping[str, Any], binning: int) -> Estimate | None:
        return None if settings.get(self.setting) is None else Estimate(None, "given")
