"""What may spoil the answer of a study. Only the command makes one."""

from .finding import warning
from .hosts import flag


@warning()
def runs_diverged(method: str, factor: int) -> str:
    return f"Every run of {method} at factor {factor} diverged."


@warning()
def quality_says_nothing(blank_ssim: float) -> str:
    return (
        f"A blank image has an SSIM of {blank_ssim:.3f}, so that quality says nothing. "
        f"Use {flag('metric', 'correlation')}."
    )


@warning()
def no_run_predicts() -> str:
    return (
        "No run predicts unseen frames clearly better than an empty field, so the answer means "
        "little. Check the geometry with lorepie inspect."
    )


@warning()
def no_run_resembles() -> str:
    return (
        "No run resembles the reference, so the answer means little. Check the geometry with "
        "lorepie inspect, and look at the reference."
    )
