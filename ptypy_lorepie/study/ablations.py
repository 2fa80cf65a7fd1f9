"""One thing varied at a time, as in the paper's supplement."""

from collections.abc import Iterator
from itertools import product

import numpy as np
from numpy.typing import NDArray

from ..metrics.comparison import Judge
from ..priors.bases import keep_largest, term_count
from .plan import Plan
from .runner import TrialRunner
from .trial import Row, Trial
from .tuning import OBJECT_STEPS, Choice, Tuned, settings_of, stops_for

FRACTIONS = (0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1.0)
PROBE_STEPS = (0.001, 0.01, 0.1, 1.0)
BASES = ("dct", "dft", "db4")
BASIS_FRACTIONS = (0.01, 0.05, 0.2)
APPROXIMATION_FRACTIONS = (0.001, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.5)
_PAPERS_SHORT_RUN = 10
_SHORT_RUN_STEPS = {"object_step": 0.1, "probe_step": 0.01}
_STOP_SHARES = (0.04, 0.1, 0.2, 0.3, 0.4, 0.6, 0.8, 1.0, 1.5, 2.0)
_COMPARED = ("epie", "lorepie")


def ablate(
    runner: TrialRunner, plan: Plan, tuned: Tuned, fixed: Choice, iterations: int
) -> list[Row]:
    rows: list[Row] = []
    for name in plan.ablations:
        if name == "approximation":
            found = approximation(runner.judge)
        else:
            trials = [
                trial
                for factor in plan.ablation_factors
                for trial in _trials(name, factor, tuned, fixed, iterations)
            ]
            found = [row for outcome in runner.run(f"Ablation, {name}", trials) for row in outcome]
        rows += [{"ablation": name} | row for row in found]
    return rows


def _trials(
    name: str, factor: int, tuned: Tuned, fixed: Choice, iterations: int
) -> Iterator[Trial]:
    short, held = (min(_PAPERS_SHORT_RUN, iterations),), _SHORT_RUN_STEPS | fixed
    if name == "fractions":
        for amplitude, phase in product(FRACTIONS, repeat=2):
            kept = {"keep_amplitude": amplitude, "keep_phase": phase}
            yield Trial("lorepie", factor, short, held | kept)
    elif name == "basis":
        for basis, keep in product(BASES, BASIS_FRACTIONS):
            kept = {"keep_amplitude": keep, "keep_phase": keep}
            bases = {"amplitude_basis": basis, "phase_basis": basis}
            yield Trial("lorepie", factor, short, held | kept | bases)
    elif name == "steps":
        for method, object_step, probe_step in product(_COMPARED, OBJECT_STEPS, PROBE_STEPS):
            steps = {"object_step": object_step, "probe_step": probe_step}
            yield Trial(method, factor, (iterations,), fixed | steps)
    else:
        stops = stops_for(iterations, _STOP_SHARES)
        for method in _COMPARED:
            yield Trial(method, factor, stops, settings_of(tuned.best.get((method, factor), fixed)))


def approximation(judge: Judge) -> list[Row]:
    """The relative error of the reference phase's best K terms.

    A constant is one term and adds to the norm, so the error depends on where zero is put. It is
    given for the phase about its mean, and for the phase scaled to [0, 1].
    """
    phase = judge.phase[inner_box(judge.mask)].astype(float)
    norms = np.linalg.norm(phase - phase.mean()), np.linalg.norm(phase - phase.min())
    rows = []
    for basis, keep in product(BASES, APPROXIMATION_FRACTIONS):
        error = np.linalg.norm(phase - keep_largest(phase, term_count(keep, phase.size), basis))
        about_mean, scaled = (float(error / norm) if norm else 0.0 for norm in norms)
        errors = {"error_about_mean": about_mean, "error_scaled": scaled}
        rows.append({"phase_basis": basis, "keep_phase": keep} | errors)
    return rows


def inner_box(mask: NDArray[np.bool_]) -> tuple[slice, slice]:
    """A box inside a convex `mask`, found by trimming whichever edge sticks out most."""
    bounds = np.array([0, 0, *mask.shape])  # Top, left, bottom and right.
    while not (box := mask[bounds[0] : bounds[2], bounds[1] : bounds[3]]).all():
        worst = np.argmin([edge.mean() for edge in (box[0], box[:, 0], box[-1], box[:, -1])])
        bounds[worst] += 1 if worst < 2 else -1
    return slice(bounds[0], bounds[2]), slice(bounds[1], bounds[3])
