"""In words, what an adaptive run did that its user could not guess from the image."""

from collections.abc import Mapping

NOTED = ("positivity", "contrast_kept", "epie_sweeps", "lattice_in_step", "thinning")
"""The entries of the report that `notes` speaks for."""


def notes(report: Mapping[str, float], positivity_off: str) -> list[str]:
    """`positivity_off` is how the host turns that prior off."""
    lines = []
    if report.get("epie_sweeps"):
        sweeps = report["epie_sweeps"]
        lines.append(f"The start was far from right, so {sweeps:.0f} sweeps of ePIE improved it.")
    if report.get("lattice_in_step"):
        lines.append(
            "The mean frame has fringes, as a small scan or one in step with a lattice leaves. "
            "They were taken as the specimen's, not the probe's."
        )
    if report.get("thinning", 1) > 1:
        lines.append(
            f"The scan is redundant, so the first sweeps each visited one frame in "
            f"{report['thinning']:.0f}."
        )
    if report.get("positivity"):
        lines.append(
            "The positivity prior acted: the phase was taken as sparse peaks on a floor, which "
            f"flattens what is as faint as the noise. {positivity_off} turns it off."
        )
    if report.get("contrast_kept", 1) < 1:
        lines.append(
            "Unseen frames hardly tell the image from noise, so it was faded to "
            f"{report['contrast_kept']:.0%} of its contrast."
        )
    return lines
