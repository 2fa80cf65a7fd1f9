"""Choose fractions and steps by how well their trials predict held-out frames."""

import math
from collections.abc import Callable, Collection
from typing import NamedTuple

from .pie import Pie
from .pie_trials import PieTrials
from .trial import leads
from .validation import Validation


class Choice(NamedTuple):
    keep_amplitude: float
    keep_phase: float
    object_step: float
    probe_step: float


LOREPIE_START = Choice(0.05, 0.05, 0.03, 0.01)
EPIE_START = Choice(1.0, 1.0, 0.1, 0.01)

FRACTIONS = ("keep_amplitude", "keep_phase")
_OBJECT_STEP, _PROBE_STEP = ("object_step",), ("probe_step",)
_LADDERS: dict[tuple[str, ...], tuple[float, ...]] = {
    FRACTIONS: (0.005, 0.02, 0.05, 0.15, 0.4, 1.0),
    _OBJECT_STEP: (0.0003, 0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1.0),
    _PROBE_STEP: (0.001, 0.01, 0.1, 1.0),
}
_SHARE_OF_RUN = 0.9
"""The rest is for what visits do not count, such as setting trials up."""
_LOW_DOSE_OBJECT_STEP = 0.01
_FORMING_EXPOSURE = 2
"""Of object step x sweeps x overlap. A frame corrects about half of an error, so what the image
lacks of its contrast falls as exp(-exposure / 2). No trial has less."""
_LEAST_FORMED = 0.9
"""The share of its contrast that the run's image must have time to reach."""
_STANDARD_ERRORS = 1
"""The lead that moves a setting: the one-standard-error rule of cross-validation."""
LEAST_GAIN = 0.01
"""On bright frames a lead can be certain, and still smaller than a trial's departure from a run."""
_LEAST_GAIN_OF_SMOOTHING = 0.1
"""Of fewer terms or a smaller object step, which trials flatter. They have fewer frames, and less
time to wear detail away, and frames hardly show the slow phase that a small step leaves out."""


class Search:
    """Moves the `free` settings along their ladders, at no more cost than the run's own.

    `build` makes the method for a choice, and `reserve` says how much of its run's cost to leave
    unspent. `spent` is what earlier searches of the same run have cost.
    """

    def __init__(
        self,
        trials: PieTrials,
        build: Callable[[Choice], Pie],
        free: Collection[str],
        reserve: Callable[[Pie], int],
        spent: int = 0,
    ) -> None:
        self._trials, self._build, self._free, self._reserve = trials, build, free, reserve
        self.spent = spent
        self.tried: dict[Choice, Validation | None] = {}
        self._least_object_step = _FORMING_EXPOSURE / max(trials.exposure, _FORMING_EXPOSURE)

    def best_from(self, start: Choice) -> Choice:
        # The score need not rise all along a ladder, so its far end is tried first.
        plain = start._replace(**{name: getattr(EPIE_START, name) for name in self._free})
        best = start
        if (self._own(FRACTIONS) or plain == start) and self._try(start, plain):
            rival = self._with_best_object_step(plain)
            if not self._own(FRACTIONS) or self._leads(rival, start):
                best = rival
        best = self._climb(self._climb(best, FRACTIONS), _OBJECT_STEP)
        usual = plain if self._build(best).denoiser is None else start
        best = self._climb(self._with_no_needlessly_small_step(best, usual), _PROBE_STEP)
        return self._with_time_to_form(best, usual)

    def _with_best_object_step(self, plain: Choice) -> Choice:
        """Without a denoiser, it is a small step that keeps the noise out."""
        least = max(_LOW_DOSE_OBJECT_STEP, self._least_object_step)
        slow = plain._replace(object_step=min(s for s in _LADDERS[_OBJECT_STEP] if s >= least))
        if self._own(_OBJECT_STEP) and self._try(slow) and self._leads(slow, plain):
            plain = slow
        return self._climb(plain, _OBJECT_STEP)

    def _with_no_needlessly_small_step(self, best: Choice, usual: Choice) -> Choice:
        """The largest object step, up to the usual one, whose trial was nearly as good."""
        for step in reversed(_LADDERS[_OBJECT_STEP]):
            other = best._replace(object_step=step)
            if best.object_step < step <= usual.object_step and other in self.tried:
                trials = self.tried[best], self.tried[other]
                if not leads(*trials, _STANDARD_ERRORS, _LEAST_GAIN_OF_SMOOTHING):
                    return other
        return best

    def _with_time_to_form(self, best: Choice, usual: Choice) -> Choice:
        """Raise the object step, up to the usual one, until the run can complete its image.

        On sparse frames a half-formed image scores best: it holds less noise, and the score is
        blind to contrast. But the slow phase comes last, and of a strong specimen that is most.
        The trials still go lower, or a denoiser would win only for its own faint image.
        """
        if not self._own(_OBJECT_STEP):
            return best
        needed = -math.log(1 - _LEAST_FORMED) * self._least_object_step
        # With two digits, the step that is printed is the one that is used.
        least = min(float(f"{needed:.2g}"), usual.object_step)
        return best._replace(object_step=max(best.object_step, least))

    def _own(self, names: tuple[str, ...]) -> list[str]:
        return [name for name in names if name in self._free]

    def _climb(self, start: Choice, names: tuple[str, ...]) -> Choice:
        """Go one way along the ladder of `names` for as long as each rung clearly gains."""
        own, best = self._own(names), start
        if not own:
            return start
        value, ladder = getattr(start, own[0]), _LADDERS[names]
        least = self._least_object_step if names == _OBJECT_STEP else 0
        down = [rung for rung in reversed(ladder) if least <= rung < value]
        up = [rung for rung in ladder if rung > value]
        for rungs in (down, up) if names == _OBJECT_STEP else (up, down):
            others = [start._replace(**dict.fromkeys(own, rung)) for rung in rungs]
            # Steps have a broad optimum. Trials are better spent than between two that are known.
            if names == _OBJECT_STEP and any(other in self.tried for other in others[1:]):
                continue
            for other in others:
                if not (self._try(best, other) and self._leads(other, best)):
                    break
                best = other
            if best != start:
                break
        return best

    def _try(self, *choices: Choice) -> bool:
        """Run the trials of `choices`, unless a run with any of them would then be doubled."""
        pies = {choice: self._build(choice) for choice in choices}
        new = [choice for choice in pies if choice not in self.tried]
        cost = sum(self._trials.cost(pies[choice]) for choice in new)
        allowed = min(
            _SHARE_OF_RUN * self._trials.cost_of_run(pie) - self._reserve(pie)
            for pie in pies.values()
        )
        if new and self.spent + cost > allowed:
            return False
        self.spent += cost
        for choice in new:
            self.tried[choice] = self._trials.validate(pies[choice])
        return True

    def _leads(self, one: Choice, other: Choice) -> bool:
        has_fewer_terms = any(getattr(one, name) < getattr(other, name) for name in FRACTIONS)
        gain = _LEAST_GAIN_OF_SMOOTHING if has_fewer_terms else LEAST_GAIN
        return leads(self.tried[one], self.tried[other], _STANDARD_ERRORS, gain)
