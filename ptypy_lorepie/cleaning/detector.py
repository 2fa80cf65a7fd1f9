"""The detector's flaws, as a sample of frames shows them or the user gives them."""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from ..errors import InputError
from ..findings import Finding, flag, kept_on_error
from ..findings import cleaning as say
from ..model.disc import NEARLY_ROUND, Disc
from .bad_pixels import filled_in
from .corrections import Corrections
from .disc import fit_disc, is_same_disc, outline_of, unless_faint
from .flat_field import measure_gain
from .offset import measure_offset
from .response import Response, gain_warnings, read_response
from .shadows import evenly_lit, find_shadows, unshadowed
from .statistics import DetectorStatistics, detector_statistics, floor_warnings
from .stretch import Stretch, choose_stretch
from .wrapping import find_wrapping

_MOST_DARK_READINGS = 2**20
_SURE_ELLIPTICITY = 6  # Over the root of the events: five times the scatter of the fit.


@dataclass(frozen=True, eq=False)
class DetectorSurvey:
    statistics: DetectorStatistics
    """They describe the corrected counts, in the detector's own pixels."""
    response: Response
    stretch: Stretch | None
    found: dict[str, float]

    def rounded(self) -> DetectorStatistics:
        """`statistics` with the pattern, its centre and the disc in the new, square pixels."""
        statistics, stretch = self.statistics, self.stretch
        if stretch is None:
            return statistics
        return replace(
            statistics,
            in_corner=False,
            pattern=stretch.apply(statistics.as_stored(statistics.pattern)),
            centre_px=stretch.point(statistics.centre_px),
            disc=statistics.disc and stretch.disc(statistics.disc),
        )


def survey_detector(
    sample: NDArray, mask: NDArray | None, given: Corrections, name: str
) -> DetectorSurvey:
    if given.offset and (sample <= given.offset).all():
        offset = flag("detector_offset", f"{given.offset:g}")
        raise InputError(
            f"{offset} leaves no counts: the frames read at most {sample.max():g}. Lower it."
        )
    findings: list[Finding] = []
    with kept_on_error(findings):
        wrapping = find_wrapping(sample)
        if wrapping:
            sample = wrapping.undone(sample)
            findings.append(say.readings_wrapped(wrapping.span, wrapping.least))
        survey = _survey(sample, mask, given, name, findings)
    return replace(survey, response=replace(survey.response, wrapping=wrapping))


def _survey(
    sample: NDArray, mask: NDArray | None, given: Corrections, name: str, findings: list[Finding]
) -> DetectorSurvey:
    found = {}
    shape = sample.shape[1], sample.shape[2]
    response = read_response(given.dark, given.gain, given.offset, shape, findings)
    statistics = detector_statistics(sample, mask, name, response, given.near_field)
    outline = None if given.near_field else outline_of(statistics.pattern, statistics.good)
    may_measure = given.offset is None and not given.near_field
    if may_measure and (
        offset := _offset(sample, response, statistics, outline or statistics.disc)
    ):
        response = replace(response, offset=offset)
        statistics = detector_statistics(sample, mask, name, response)
        outline = outline_of(statistics.pattern, statistics.good)
        findings.append(say.offset_subtracted(offset, is_given=False))
    disc, outline = (
        unless_faint(each, statistics.net, statistics.good) for each in (statistics.disc, outline)
    )
    statistics = replace(statistics, disc=disc)
    if response.offset:
        found["detector_offset"] = response.offset
    if statistics.repair.read_noise:
        found["read_noise"] = statistics.repair.read_noise
    findings += gain_warnings(response, statistics.repair.mean, statistics.repair.good)
    if given.gain is None and given.of_electrons and outline:
        lit = evenly_lit(statistics.net, statistics.net_variance, statistics.good, outline)
        gain = measure_gain(statistics.net, statistics.net_variance, lit, outline)
        if gain is not None:
            response = replace(response, gain=statistics.as_stored(gain))
            statistics = detector_statistics(sample, mask, name, response)
            outline = outline_of(statistics.pattern, statistics.good)
            found["gain_spread"] = float(gain[lit].std())
            findings.append(say.gain_measured(found["gain_spread"], gain.min(), gain.max()))

    least_oval = max(NEARLY_ROUND, _SURE_ELLIPTICITY / math.sqrt(statistics.events))
    # The brightest patch may be only a part of a patterned aperture. A zone plate's light fades.
    is_whole = outline and statistics.disc and is_same_disc(outline, statistics.disc)
    if outline and (outline.ellipticity > least_oval or (given.of_electrons and not is_whole)):
        statistics = _with_disc(statistics, outline)
    if given.shadows is not False and outline:
        shadow = find_shadows(
            statistics.net,
            statistics.net_variance,
            statistics.good,
            outline,
            bool(given.shadows),
            findings,
        )
        if shadow.any():
            statistics = _without(shadow, statistics, outline)
            found["shadowed_pixels"] = float(shadow.sum())
            share = shadow[outline.depth_px(shape) > 0].mean()
            findings.append(say.shadow_masked(shadow.sum(), share))
    if given.shadows and "shadowed_pixels" not in found:
        findings.append(say.no_shadow())

    stretch = choose_stretch(statistics.disc, least_oval, given, shape, statistics.in_corner)
    if stretch:
        found |= {"detector_stretch": stretch.ratio, "detector_stretch_angle": stretch.angle}
        findings.append(
            say.stretch_undone(
                stretch.ratio, stretch.angle, stretch.shape, given.stretch is not None
            )
        )
    findings += floor_warnings(statistics)
    findings += statistics.findings
    return DetectorSurvey(replace(statistics, findings=findings), response, stretch, found)


def _offset(
    sample: NDArray, response: Response, statistics: DetectorStatistics, disc: Disc | None
) -> float:
    pattern, good = statistics.pattern, statistics.good
    brightest = float(ndimage.uniform_filter(pattern, 3).max())
    if disc is None:
        disc, brightest = Disc(statistics.centre_px, min(pattern.shape) / 4), brightest / 2
    radii = disc.radius_px - disc.depth_px(pattern.shape)
    dark = statistics.as_stored(good & (radii > disc.radius_px + max(2, 0.1 * disc.radius_px)))
    pixels = np.flatnonzero(dark)
    pixels = pixels[:: 1 + 2 * (len(pixels) * len(sample) // (2 * _MOST_DARK_READINGS))]
    readings = sample.reshape(len(sample), -1)[:, pixels].astype(np.float32)
    if response.dark is not None:
        readings -= response.dark.ravel()[pixels]
    radii = statistics.as_stored(radii).ravel()[pixels]
    offset = measure_offset(readings, radii, brightest, float(pattern[good].mean()))
    # Whole counts take less memory.
    is_nearly_whole = abs(offset - round(offset)) < 1e-3 * (brightest - offset)
    return float(round(offset)) if sample.dtype.kind != "f" and is_nearly_whole else offset


def _with_disc(statistics: DetectorStatistics, disc: Disc) -> DetectorStatistics:
    return replace(statistics, disc=disc, centre_px=disc.centre_px)


def _without(shadow: NDArray, statistics: DetectorStatistics, outline: Disc) -> DetectorStatistics:
    good = statistics.good & ~shadow
    pattern = unshadowed(statistics.pattern, good, outline) * filled_in(
        np.ones(good.shape), statistics.good
    )
    disc = fit_disc(pattern, good) if outline.ellipticity <= NEARLY_ROUND else None
    stored = statistics.as_stored(good)
    repair = replace(statistics.repair, good=stored, mean=statistics.repair.mean * stored)
    disc = disc if disc and is_same_disc(outline, disc) else outline
    return _with_disc(replace(statistics, repair=repair, pattern=pattern), disc)
