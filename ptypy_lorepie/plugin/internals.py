"""Every name that the engines use of Ptypy's and that Ptypy does not document."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

import ptypy
from ptypy.engines import stochastic

from ..errors import InputError

_EPIE_STEPS = ("fourier_update", "object_update", "probe_update", "position_update_local")


def _need(owner: Any, name: str) -> Any:
    if not hasattr(owner, name):
        raise InputError(
            f"Ptypy {ptypy.version} lacks '{name}', which ptypy-lorepie relies on. "
            "Use Ptypy 0.9, or update ptypy-lorepie."
        )
    return getattr(owner, name)


@contextmanager
def replaced(owner: Any, name: str, value: Any) -> Iterator[Any]:
    """Yield the attribute's former value."""
    former = _need(owner, name)
    setattr(owner, name, value)
    try:
        yield former
    finally:
        setattr(owner, name, former)


def start_epie(engine: Any) -> None:
    """What `EPIE`'s constructor does after the part of it that refuses MPI."""
    _need(stochastic, "EPIEMixin").__init__(engine, engine.p.alpha, engine.p.beta)
    engine.ptycho.citations.add_article(**_need(engine, "article"))


def overridden(engine: Any) -> list[str]:
    """The steps of `EPIE`'s sweep that a subclass or a script has put its own in the place of."""
    owners = [engine, *type(engine).__mro__]
    theirs = [each for each in owners if each not in stochastic.EPIE.__mro__]
    return [name for name in _EPIE_STEPS if any(name in vars(each) for each in theirs)]


def epie_steps(engine: Any) -> tuple[float, float]:
    """The (object, probe) steps that `beta` and `alpha` stand for, also if set on the engine."""
    return _need(engine, "_ob_b"), _need(engine, "_pr_b")


def fft_carrier(propagator: Any) -> Any:
    """What a far-field propagator multiplies a wave by before its FFT, or None."""
    return getattr(propagator, "pre_fft", None)


def judging_by(search: Any, metric: Any) -> AbstractContextManager:
    """Let a position refinement judge by `metric(view, patch)`."""
    return replaced(search, "fourier_error", metric)


def refiner(engine: Any) -> Any:
    """The engine's position refinement, or None if it is off."""
    return engine.position_refinement if _need(engine, "do_position_refinement") else None
