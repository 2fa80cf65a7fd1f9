"""Where the model fails, the likely causes of each such shape, and the blame that they lift."""

from collections.abc import Sequence

from .calibration import GEOMETRY_DOUBTS
from .finding import Finding, counted, fault, warning
from .hosts import flag, listed

_CAUSES = {
    "saturation": "saturation: record at a lower current, or for a shorter time",
    "overflow": (
        "an overflow, past which the readings start again at 0: record more bits, or for a "
        "shorter time"
    ),
    "squeezed": "a square root or logarithm that was taken of them: undo it, or use the raw frames",
    "centred": (
        "that the frames were centred one by one, which takes out the slow phase: use the raw "
        "frames, whose descan is corrected here"
    ),
    "trembling": "a pattern that trembles or wanders on the detector: look for stray fields",
    "spikes": "spikes from cosmic rays or X-rays: replace those readings by NaN",
    "strays": "frames that were taken elsewhere than their positions say: blank them",
    "jump": "a jump or drift of the specimen there: leave out {drift}, or take a {region}",
    "lost": "frames that were lost or doubled there: mend the stack",
    "settling": "a beam that has not settled after its flyback: take a {region} without them",
    "flyback": "frames that were taken during the flyback: give {flyback}",
    "early": "a detector that started too early: drop the first frames",
    "seams": "seams between the detector's chips: give a {gain} frame, or a {mask}",
    "chips": "chips of unequal gain: give a {gain} frame",
}
_OF_THE_FRAMES = frozenset(
    {"counts_not_linear", "centre_of_mass_still", "frames_split", "frames_repeated"}
    | {"rows_start_late", "misfit_in_single_frames", "misfit_along_a_row", "misfit_along_a_column"}
    | {"misfit_in_some_pixels", "misfit_at_the_rim"}
)
"""As faults, these show that no model could fit the frames."""
_BLAMES = (
    GEOMETRY_DOUBTS
    | {"frames_unexplained", "frames_unrelated", "frames_turned", "misfit_above_noise"}
    | {"thick", "thickness_measured", "tilt_left", "incoherent_source", "source_measured"}
    | {"scale_far_off", "scale_contradicted", "scale_refined", "disc_contradicts_optics"}
    | {"drift_left", "positions_far_astray", "negative_image", "negative_by_slices"}
    | {"not_settled", "high_floor", "file_pixel_far_off"}
)
"""What such frames feign."""


def is_explained(findings: Sequence[Finding]) -> bool:
    return any(each.code in _OF_THE_FRAMES and each.level == "fault" for each in findings)


def without_false_blame(findings: Sequence[Finding]) -> list[Finding]:
    """Where the frames themselves are at fault, less what blames the experiment or the run."""
    blames = _BLAMES if is_explained(findings) else ()
    return [each for each in findings if each.code not in blames]


def cannot_calibrate() -> str:
    return (
        "Cannot measure the geometry from frames with the fault that the warning names. Mend "
        f"that, or give {listed('rotation', 'defocus')} to go on with them as they are."
    )


def _likely(*causes: str) -> str:
    flags = {name: flag(name) for name in ("drift", "region", "flyback", "gain", "mask")}
    first, *others = (_CAUSES[each].format(**flags) for each in causes)
    return f"The likely cause is {first}." + "".join(f" Or it is {each}." for each in others)


def _fails(where: str, ratio: float) -> str:
    return f"The model fails {where}, where the misfit is {ratio:,.1f} times the usual one."


@fault()
def counts_not_linear(quietness: float, causes: Sequence[str]) -> str:
    """`quietness` is the dim pixels' variance over the bright ones', each over its level."""
    noise = "too large" if quietness < 1 else "too small"
    return (
        f"The counts are not linear in the beam: the noise of the brightest pixels is {noise} for "
        f"their level, or lopsided. {_likely(*causes)}"
    )


@fault()
def centre_of_mass_still(share: float) -> str:
    """`share` is of the variance that the noise would give it."""
    return (
        "The frames' centre of mass moves less than the noise of their counts alone would move "
        f"it. {_likely('centred')}"
    )


@warning()
def misfit_in_single_frames(frames: int, ratio: float, is_spotty: bool) -> str:
    where = f"in {'a few pixels' if is_spotty else 'all'} of {counted(frames, 'single frame')}"
    return f"{_fails(where, ratio)} {_likely(*['spikes', 'strays'][:: 1 if is_spotty else -1])}"


@warning("drift", "region")
def misfit_along_a_row(row: int, rows: int, ratio: float) -> str:
    where = f"along scan row {row} of {rows} (counting from 0)"
    return f"{_fails(where, ratio)} {_likely('jump', 'lost')}"


@warning("flyback", "region")
def misfit_along_a_column(column: int, columns: int, ratio: float) -> str:
    if column < columns / 8:
        return f"{_fails('at the start of every row', ratio)} {_likely('settling', 'early')}"
    if column + 1 > columns * 7 / 8:
        return f"{_fails('at the end of every row', ratio)} {_likely('flyback')}"
    where = f"at frame {column} of every row's {columns} (counting from 0)"
    return f"{_fails(where, ratio)} {_likely('early')}"


@warning("gain", "mask")
def misfit_in_some_pixels(shape: str, ratio: float) -> str:
    if shape == "half":
        return f"{_fails('in one half of the detector', ratio)} {_likely('chips')}"
    return f"{_fails('along a bright line of detector pixels', ratio)} {_likely('seams')}"


@warning("descan")
def misfit_at_the_rim(ratio: float) -> str:
    where = "at the disc's rim"
    return f"{_fails(where, ratio)} {_likely('centred', 'trembling')}"
