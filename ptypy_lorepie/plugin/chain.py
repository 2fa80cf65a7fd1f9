"""The engines of a run, checked before the first one starts. Ptypy asks each only in its turn."""

from collections.abc import Sequence
from contextlib import ExitStack
from functools import wraps
from typing import Any

from ptypy import defaults_tree
from ptypy.core import Ptycho

from ..errors import InputError
from ..parallel.collective import on_first_rank
from .base import SolverEngine
from .internals import replaced
from .outputs import Outputs
from .positions import check_refinement
from .ranks import ptypys_pool

unchecked_run = Ptycho.run


@wraps(unchecked_run)
def checked_run(self: Any, label: Any = None, epars: Any = None, engine: Any = None) -> None:
    """`Ptycho.run` calls itself for each engine. Runs with none of ours are left alone."""
    engines = [engine]
    if label is None and epars is None and engine is None:
        if not self.engines:
            self.init_engine()
        engines = list(self.engines.values())
    with ExitStack() as held:
        if any(isinstance(each, SolverEngine) for each in engines):
            check_chain(self, engines)
            on_first_rank(ptypys_pool(), lambda: Outputs(self.p, self.paths).hold(held))
            held.enter_context(replaced(Ptycho, "run", unchecked_run))
        unchecked_run(self, label, epars, engine)


def check_chain(ptycho: Any, engines: Sequence[Any]) -> None:
    for engine in engines:
        _check_models(ptycho, engine)
        _check_choices(engine)
        check_refinement(engine)
        if isinstance(engine, SolverEngine):
            engine.check_scans()


def _check_models(ptycho: Any, engine: Any) -> None:
    supported = getattr(engine, "SUPPORTED_MODELS", None)
    for label, model in ptycho.model.scans.items():
        if supported is not None and type(model) not in supported:
            raise InputError(
                f"{engine.p.name} cannot run scan '{label}', whose model is "
                f"{type(model).__name__}. Use one of {', '.join(k.__name__ for k in supported)}."
            )


def _check_choices(engine: Any) -> None:
    """Ptypy lists a parameter's choices, but does not validate by them."""
    described = defaults_tree["engine"].children.get(engine.p.name)
    for name, parameter in described.children.items() if described else ():
        value, choices = engine.p.get(name), [str(each) for each in parameter.choices or ()]
        if choices and isinstance(value, str) and value.lower() not in map(str.lower, choices):
            raise InputError(f"{engine.p.name}'s {name} is '{value}'. Use {', '.join(choices)}.")
