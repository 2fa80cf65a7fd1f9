"""What `lorepie inspect` and `lorepie plan` foresee for a run."""

from ..units import show_length
from .finding import warning
from .hosts import flag


@warning()
def would_be_refused(error: str) -> str:
    return error


@warning("bin", "every", "region")
def would_not_fit_memory(needed_bytes: float, free_bytes: float) -> str:
    return (
        f"The job does not fit in memory. Use {flag('bin')}, {flag('every')}, {flag('region')} or "
        "more MPI nodes."
    )


@warning("defocus", "camera_length")
def would_overfill_window(diameter: float, window: float) -> str:
    return (
        f"The probe is {show_length(diameter, 3)} wide and does not fit its window of "
        f"{show_length(window, 3)}. Use less defocus or a longer camera length."
    )


@warning("step", "defocus")
def would_not_overlap(diameter: float, step: float) -> str:
    return "Neighbouring probes do not overlap. Use a finer step or more defocus."
