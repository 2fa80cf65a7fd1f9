"""Terms that a fitted object would hide, and that are therefore tested between refits."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce

import numpy as np
from numpy.typing import NDArray

from ...model.instrument import Estimate
from ...model.scan import FarField, Scan
from ...parallel.pool import WorkerPool
from ...priors.phase import phasor
from ..aperture import COUNT, Pupil
from ..departures import Departures
from ..schedule import SURVEY
from ..score_test import Scores
from ..selection import on_few_shifts
from ..slices import as_columns, logarithm
from .term import Term

_MOST_SIDE = 128
"""Larger frames are binned for the test, to bound its memory."""
_NUDGE = 0.05
_FOCUS_TERMS = 3
_NEIGHBOURS = ((-1, 0), (1, 0), (0, -1), (0, 1))


class Surveyed(Term):
    """Its `amount` is one or two numbers in which the frames are nearly linear."""

    when = (SURVEY,)
    size = 1
    nudge = 1.0
    """An amount that changes the frames a little, for a finite difference."""
    harmless = 0.0
    """A smaller amount does not show in the image, and other flaws could pass for it."""
    significant = 3.0
    """In standard errors. It may be less where fitted frames must then confirm the term."""
    longest_step = np.inf
    is_urgent = False
    """Otherwise it waits for a settled image, since an unfinished one can pass for it."""
    trusts_fit = False
    """Whether the noise that the object has fitted cannot bias it, so that fitted frames serve."""
    seen, most_left = 1.0, 0.0
    """The share of an error that the test shows, and the most that the object may hide of it."""
    model_error = 0.0
    """What the model's simplifications leave in the amount, as a share of it."""

    def is_open(self, scan: Scan) -> bool:
        return isinstance(scan.optics, FarField) and len(scan.obj) == scan.slices

    def is_held(self, scan: Scan) -> bool:
        """A held term is tested too, so that it is not taken for another, but it stays as it is."""
        return scan.instrument.is_given(self.name)

    def note_held(self, scan: Scan, amount: NDArray | None) -> None:
        """What the frames ask of a held term, if anything."""
        shown = None if amount is None else self.estimate(scan, amount).value
        scan.instrument.note_shown(self.name, shown)

    def may_be(self, amount: NDArray) -> bool:
        return True

    def amount(self, scan: Scan) -> NDArray:
        return (np.zeros(self.size) + scan.instrument.value(self.name, 0.0)) / self.unit(scan)

    def unit(self, scan: Scan) -> float:
        """The value whose amount is 1."""
        return 1.0

    def estimate(self, scan: Scan, amount: NDArray, error: float = 0.0) -> Estimate:
        value = amount * self.unit(scan)
        return Estimate(
            value if self.size > 1 else value.item(), "measured", error * self.unit(scan)
        )

    def at(self, scan: Scan, amount: NDArray, pool: WorkerPool) -> Scan:
        """The scan with this amount, and an object and a probe that nearly make up for it."""
        return replace(
            scan, instrument=scan.instrument.copy(**{self.name: self.estimate(scan, amount)})
        )

    def changes(self, sample: Departures) -> list[NDArray]:
        """The derivatives of the predicted departures."""
        scan, now = sample.scan, self.amount(sample.scan)
        nudged = (self.at(scan, now + way, WorkerPool()) for way in self.nudge * np.eye(self.size))
        return [sample.derivative(each, self.nudge) for each in nudged]


class Squared(Surveyed):
    """A length that the frames feel as its square."""

    def may_be(self, amount: NDArray) -> bool:
        return bool(amount > 0)

    def amount(self, scan: Scan) -> NDArray:
        return super().amount(scan) ** 2

    def estimate(self, scan: Scan, amount: NDArray, error: float = 0.0) -> Estimate:
        root = np.sqrt(amount.clip(0))
        return super().estimate(scan, root, (np.sqrt(root**2 + error) - root).item())


@dataclass(frozen=True)
class Evidence:
    """The joint score test of some terms on some frames."""

    scores: Scores
    terms: Sequence[Surveyed]

    @classmethod
    def of(
        cls, some: Scan, terms: Sequence[Surveyed], pool: WorkerPool, with_focus: bool = True
    ) -> "Evidence":
        # Free slices would shift and spread to take up the thickness and the tilt.
        sample = Departures(on_few_shifts(as_columns(some)), pool, most_side=_MOST_SIDE)
        tasks = [partial(term.changes, sample) for term in terms]
        tasks += [
            partial(_left_by_the_fit, sample, each)
            for each in (_faint_objects, _defocused)[: 1 + with_focus]
        ]
        changes = [each for some in pool.together(*tasks) for each in some]
        return cls(Scores.of(sample, zip(*changes, strict=True), pool), terms)

    def more(self, term: Surveyed, without: Iterable[Surveyed] = ()) -> tuple[NDArray, float]:
        """The further amount that the frames call for, and the standard error of each number."""
        test, free, own = self.scores.test, ~self._places(without), self._places([term])
        step, errors = test.step(free) / self.scores.norms, test.errors(free) / self.scores.norms
        # An image that has only a share of its contrast needs so much more of a term to show it.
        contrast = max(1 + step[sum(each.size for each in self.terms)], 1)
        return step[own] / contrast, float(np.mean(errors[own] ** 2) ** 0.5 / contrast)

    def _places(self, terms: Iterable[Surveyed]) -> NDArray[np.bool_]:
        chosen = list(terms)
        flags = np.repeat([term in chosen for term in self.terms], [t.size for t in self.terms])
        return np.pad(flags, (0, len(self.scores.norms) - len(flags)))


def _left_by_the_fit(sample: Departures, variants: Callable[[Scan], list[Scan]]) -> list[NDArray]:
    """A faint, soft or noisy image, or a probe out of focus, is no sign of any term."""
    return [sample.derivative(each, _NUDGE) for each in variants(sample.scan)]


def _faint_objects(scan: Scan) -> list[Scan]:
    logs = logarithm(scan.obj[:1])
    stronger = logs + _NUDGE * (logs - logs.mean())
    # The two steps cancel but for the finest detail.
    smoother = sharpened(sharpened(scan.obj[:1], _NUDGE**0.5), -(_NUDGE**0.5))
    objects = (
        np.exp(stronger.real) * phasor(stronger.imag),
        sharpened(scan.obj[:1], _NUDGE),
        smoother,
    )
    return [replace(scan, obj=np.repeat(each, scan.slices, axis=0)) for each in objects]


def _defocused(scan: Scan) -> list[Scan]:
    pupil, turns = Pupil.of(scan), _NUDGE * np.eye(_FOCUS_TERMS, COUNT)
    return [replace(scan, probe=pupil.turned(scan.probe, turn)) for turn in turns] if pupil else []


def sharpened(obj: NDArray, variance_px2: float) -> NDArray:
    """With a blur of this variance taken from its logarithm."""
    obj = np.where(obj == 0, np.float32(1e-6), obj)
    inverse = 1 / obj
    bend = reduce(np.multiply, (np.roll(obj, move, (1, 2)) * inverse for move in _NEIGHBOURS))
    share = np.float32(-variance_px2 / 2)
    # NumPy's complex logarithm and power take many times as long.
    return obj * np.abs(bend) ** share * phasor(share * np.angle(bend))
