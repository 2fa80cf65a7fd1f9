"""Equal effort for every method: the same rounds, of the same number of reconstructions."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import product
from typing import Any

from ..settings.schema import METHOD_DEFAULTS
from .plan import CONTROL, Plan
from .runner import TrialRunner
from .trial import Row, Trial

Choice = dict[str, Any]

OBJECT_STEPS = (0.01, 0.03, 0.1, 0.3, 1.0)
_OTHER_FRACTIONS = (0.01, 0.02, 0.2)
_FINER_STEP_RATIOS = (0.3, 0.6, 1.7)
_OTHER_PROBE_STEPS = (0.001, 0.1)
_STOP_SHARES = (0.04, 0.08, 0.14, 0.24, 0.4, 0.64, 1.0)
TUNED_SETTINGS = (
    "object_step",
    "probe_step",
    "keep_amplitude",
    "keep_phase",
    "amplitude_basis",
    "phase_basis",
)


@dataclass(frozen=True)
class Round:
    label: str
    varies: tuple[str, ...]
    """If the user fixes one of these, the round is left out for every method."""
    choices: Callable[[str, Choice], list[Choice]]
    """It is given a method and its best settings so far."""


def _strengths(method: str, best: Choice) -> list[Choice]:
    """ePIE has no fraction, and a smaller step is what regularises it."""
    if method == "lorepie":
        return [{"keep_amplitude": keep, "keep_phase": keep} for keep in _OTHER_FRACTIONS]
    return [{"object_step": round(best["object_step"] * ratio, 6)} for ratio in _FINER_STEP_RATIOS]


_ROUNDS = (
    Round("object step", ("object_step",), lambda *_: [{"object_step": s} for s in OBJECT_STEPS]),
    Round("regularisation", ("object_step", "keep_amplitude", "keep_phase"), _strengths),
    Round(
        "probe step", ("probe_step",), lambda *_: [{"probe_step": s} for s in _OTHER_PROBE_STEPS]
    ),
)


@dataclass(frozen=True)
class Tuned:
    best: dict[tuple[str, int], Row]
    """The best row of each method and factor. One whose every trial diverged is missing."""
    rows: list[Row]
    """Every stopping point of every trial."""
    effort: int
    """The reconstructions that each tuned method had at each factor."""


def most_sweeps(method: str, given: int | None) -> int:
    return given or METHOD_DEFAULTS[method]["iterations"]


def stops_for(iterations: int, shares: tuple[float, ...] = _STOP_SHARES) -> tuple[int, ...]:
    return tuple(sorted({max(1, round(share * iterations)) for share in shares}))


def settings_of(row: Row) -> Choice:
    return {name: row[name] for name in TUNED_SETTINGS if name in row}


def first_trials(plan: Plan, fixed: Choice, iterations: int | None) -> list[Trial]:
    entries = _entries(_rounds(plan, fixed)[0], None, plan, fixed, iterations)
    return [trial for _, trial in entries]


def tune(runner: TrialRunner, plan: Plan, fixed: Choice, iterations: int | None) -> Tuned:
    """`fixed` and `iterations` are what the user gave."""
    rounds = _rounds(plan, fixed)
    best: dict[tuple[str, int], Row] = {}
    rows: list[Row] = []
    effort = 0
    for number, stage in enumerate(rounds, start=1):
        entries = _entries(stage, None if number == 1 else best, plan, fixed, iterations)
        label = f"Round {number} of {len(rounds)}, {stage.label}"
        outcomes = runner.run(label, [trial for _, trial in entries])
        for (method, trial), outcome in zip(entries, outcomes, strict=True):
            for row in outcome:
                if row["method"] != method:
                    continue
                rows.append(row)
                place = (method, trial.factor)
                if place not in best or row[plan.metric] > best[place][plan.metric]:
                    best[place] = row
        effort += len(stage.choices("lorepie", {}))
    return Tuned(best, rows, effort)


def _rounds(plan: Plan, fixed: Choice) -> list[Round]:
    rounds = [each for each in _ROUNDS if plan.tune and not fixed.keys() & set(each.varies)]
    if not rounds or rounds[0] is not _ROUNDS[0]:
        rounds.insert(0, Round("given settings", (), lambda *_: [{}]))
    return rounds


def _entries(
    stage: Round,
    best: dict[tuple[str, int], Row] | None,
    plan: Plan,
    fixed: Choice,
    iterations: int | None,
) -> list[tuple[str, Trial]]:
    """A round's trials, each with the method that it is for. `best` is None in the first."""
    entries = []
    for factor, method in product(plan.factors, plan.methods):
        if method == "adaptive" and best is None:
            # It chooses its own settings, and never sees what the study scores by.
            cap = most_sweeps(method, iterations)
            entries.append((method, Trial(method, factor, (cap,), drawn=True)))
        elif method != "adaptive" and (best is None or (method, factor) in best):
            so_far = settings_of(fixed if best is None else best[method, factor])
            entries += [
                (method, _trial(method, factor, so_far | choice, plan, iterations))
                for choice in stage.choices(method, so_far)
            ]
    return entries


def _trial(method: str, factor: int, settings: Choice, plan: Plan, iterations: int | None) -> Trial:
    solver = "epie" if method == CONTROL else method
    # ePIE and its control share their reconstructions, as far as they choose alike.
    blurred = solver == "epie" and CONTROL in plan.methods
    stops = stops_for(most_sweeps("lorepie", iterations))
    return Trial(solver, factor, stops, settings, blurred, drawn=True)
