"""Whether the probe fits its window, and overlaps its neighbours."""

from .. import units
from .experiment import Experiment

_LOW_OVERLAP = 0.1


def sampling_warnings(experiment: Experiment) -> list[str]:
    def shown(length: float) -> str:
        return f"{length:.3g} pixels" if summary.in_pixels else units.show(length, "nm", 3)

    summary = experiment.summary()
    window = experiment.pixel_size * len(experiment.mean_frame)
    warnings = []
    if summary.probe_diameter > window and not experiment.near_field:
        mend = "Lower --bin" if experiment.binning > 1 else "Check --defocus and --detector-pixel"
        warnings.append(
            f"The probe is {shown(summary.probe_diameter)} wide and does not fit its window of "
            f"{shown(window)}. {mend}."
        )
    if summary.overlap < _LOW_OVERLAP:
        warnings.append(
            f"Neighbouring probes {'hardly' if summary.overlap else 'do not'} overlap: they are "
            f"{shown(summary.probe_diameter)} wide and {shown(summary.widest_step)} apart. "
            "Lower --every, or check --step and "
            f"{'--focus-distance' if experiment.near_field else '--defocus'}."
        )
    return warnings
