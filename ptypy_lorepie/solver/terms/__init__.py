"""The table of what is fitted in an instrument, and all that is done for each of its rows."""

from collections.abc import Iterable, Mapping, Sequence, Set
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...model.instrument import Estimate, Instrument
from ...model.scan import Scan
from ...parallel.pool import WorkerPool
from ..departures import Departures
from ..noise_model import NoiseModel
from ..schedule import SURVEY
from ..score_test import Scores
from ..selection import all_centres, central_part, flags_of, middle, own_part
from .background import Background, PoissonOffset
from .blur import Blur, Fringes
from .depth import Spreading, Thickness, Tilt
from .elsewhere import Aberrations, Descan, StartProbe
from .geometry import Rotation, RotationError, Scale, SteadyDrift
from .jitter import Jitter
from .source import SourceSize
from .term import SAMPLE_FRAMES, Look, Screened, Term

_MOST_SIDE = 256
"""Larger frames are binned for the score test, to bound its memory."""
TERMS: list[Term] = [
    Fringes(),
    PoissonOffset(),
    Background(),
    Blur(),
    Jitter(),
    Thickness(),
    Tilt(),
    SourceSize(),
    SteadyDrift(),
    Rotation(),
    Scale(),
    RotationError(),
    Spreading(),
    Descan(),
    Aberrations(),
    StartProbe(),
]
"""Those that are due together are screened first, and then fitted in this order."""


def with_given(instrument: Instrument, settings: Mapping[str, Any]) -> Instrument:
    """With each term that the user's `settings`, in SI units, give or turn off."""
    given = {term.name: term.given(settings, instrument.binning) for term in TERMS}
    return instrument.copy(**{name: each for name, each in given.items() if each})


def rebinned(instrument: Instrument, factor: float) -> Instrument:
    """For frames whose pixels are so many times as wide."""
    terms = dict(instrument.terms)
    for term in TERMS:
        if term.name in terms:
            terms[term.name] = term.rebinned(terms[term.name], factor)
    return replace(instrument, binning=round(instrument.binning * factor), terms=terms)


def forget_fits(instrument: Instrument) -> None:
    for term in TERMS:
        if term.when and SURVEY not in term.when and not instrument.is_given(term.name):
            instrument.terms.pop(term.name, None)


def has_found(instrument: Instrument) -> bool:
    """Whether a survey has changed the experiment, if only for a while."""
    names = [term.name for term in TERMS if SURVEY in term.when]
    found = (
        instrument.terms.get(name) for name in (*names, "row_offsets", "jump", "position_errors")
    )
    is_turned = instrument.value("sign", 0) < 0
    return is_turned or any(each and each.origin == "measured" for each in found)


def reported(instrument: Instrument, noise: NoiseModel) -> dict[str, float]:
    return {name: value for term in TERMS for name, value in term.report(instrument, noise).items()}


def due(scan: Scan, moments: Set[int | str]) -> list[Term]:
    return [term for term in TERMS if not moments.isdisjoint(term.when) and term.is_open(scan)]


def fit_terms(look: Look, moments: Set[int | str]) -> None:
    """Fit the terms that are due at any of these `moments`, in the instrument of the scan."""
    scan, pool = look.scan, look.pool
    terms = due(scan, moments)
    if screened := [term for term in terms if isinstance(term, Screened)]:
        some = central_part(scan, pool, SAMPLE_FRAMES, look.fitted)
        sample = Departures(some, pool, most_side=_MOST_SIDE)
        scan.instrument.terms |= screen(sample, screened, pool)
    for term in terms:
        term.fit(look)


def screen(sample: Departures, terms: Sequence[Screened], pool: WorkerPool) -> dict[str, Estimate]:
    """Those of `terms` that the residuals of `sample` call for, in one joint score test."""
    frames = sum(pool.gather(len(sample.measured)))
    terms = [term for term in terms if frames >= term.fewest_frames]
    if not terms:
        return {}
    changes = zip(*(_changes(term, sample, pool) for term in terms), strict=True)
    scores = Scores.of(sample, map(np.concatenate, changes), pool)
    firsts = np.cumsum([0, *(term.changes_count for term in terms)]).tolist()
    found = {
        term.name: term.estimate(sample.scan, scores, first)
        for term, first in zip(terms, firsts, strict=False)
    }
    return {name: each for name, each in found.items() if each}


def _changes(term: Screened, sample: Departures, pool: WorkerPool) -> Iterable[NDArray]:
    """A term that is dear to predict is judged by the middle frames alone."""
    centres = all_centres(sample.scan, pool)
    if term.most_frames is None or len(centres) <= term.most_frames:
        return term.changes(sample)
    chosen = own_part(flags_of(middle(centres, term.most_frames), len(centres)), sample.scan, pool)
    part = sample.part(chosen)
    changes, scale = iter(term.changes(part)), part.deviation / sample.deviation
    none = np.zeros((term.changes_count, *scale.shape), np.float32)
    return (next(changes) * scale if is_chosen else none for is_chosen in chosen)
