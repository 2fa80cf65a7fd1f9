"""What a method did, and what the check of its result shows."""

from .finding import note, warning
from .hosts import flag


@note("positivity")
def positivity() -> str:
    return (
        "The positivity prior acted: the phase was taken as sparse peaks on a floor, which "
        f"flattens what is as faint as the noise. {flag('positivity', False)} turns it off."
    )


@note()
def faded(contrast_kept: float) -> str:
    return (
        "Unseen frames hardly tell the image from noise, so it was faded to "
        f"{contrast_kept:.0%} of its contrast."
    )


@warning("iterations")
def not_settled() -> str:
    return f"The image had not yet settled. More {flag('iterations')} may help."
