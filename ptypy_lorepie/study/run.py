"""The public `run_study`."""

import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from ..errors import InputError
from ..parallel import ranks
from ..paths import user_path
from ..pipeline import signals
from ..settings import Settings
from ..settings.schema import refuse_unknown
from .plan import FOREIGN_SETTINGS, make_plan

if TYPE_CHECKING:
    from .findings import Study


def run_study(
    data: Any,
    *,
    output: str | os.PathLike[str],
    factors: Sequence[int] | None = None,
    reference: str | os.PathLike[str] | None = None,
    reference_iterations: int | None = None,
    methods: Sequence[str] | None = None,
    subsampling: str = "uniform",
    metric: str | None = None,
    quality: float | None = None,
    tune: bool = True,
    ablate: Sequence[str] | None = None,
    ablation_factors: Sequence[int] | None = None,
    progress: bool = True,
    **settings: Any,
) -> "Study":
    """Find how far a scan can be thinned, and write tables, figures and report.html to `output`.

    `data` is a file's path, an array, or what `simulate` gave. The other arguments are the flags
    of `lorepie study`, and `settings` are those of `reconstruct`. An update step or a fraction
    among them is held fixed and not tuned. `metric` defaults to "validation", or to "correlation"
    in a new study that is given a `quality`.

    Finished runs are kept in `output` and used again, unless the data or the request has changed.
    Under mpiexec, all ranks make the same call and share the runs.
    """
    from ..simulation.scan import Simulation

    comm = ranks.world()
    with ranks.failing_together(comm), signals.stop_request():
        asked = {
            "factors": factors,
            "reference": reference,
            "reference_iterations": reference_iterations,
            "methods": methods,
            "subsampling": subsampling,
            "metric": metric,
            "quality": quality,
            "tune": tune,
            "ablate": ablate,
            "ablation_factors": ablation_factors,
        }
        refuse_unknown(settings, ("output", "progress", *asked))
        for name in FOREIGN_SETTINGS:
            if settings.get(name) is not None:
                mend = "Use methods." if name == "method" else "Leave it out."
                raise InputError(f"A study cannot take the setting '{name}'. {mend}")
        simulated = isinstance(data, Simulation)
        plan = make_plan(simulated, asked)
        checked = Settings.from_user(**(data.settings if simulated else {}) | settings)
        from .job import run_plan

        return run_plan(data, user_path(output), plan, checked, comm, progress)
