"""What a study found: its rows, and the answer that follows from them."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from .. import physics
from ..findings import study as say
from ..output.scale import length_text
from ..preparation import Experiment
from ..settings import Settings
from ..solver.validation import Validation
from .plan import CONTROL, METHODS, METRICS, VALIDATION, Plan
from .references import Reference
from .trial import Row
from .tuning import Tuned, settings_of

_USUAL_SHARE_OF_BEST = 0.9
_LEAST_TRUSTED_CORRELATION = 0.3
_CLEAR_ERRORS = 2
"""A difference of fewer standard errors may be chance."""
_ERRORS_ABOVE_NOTHING = 4
"""This takes more, since the best of many runs is chosen on the same frames."""


@dataclass(frozen=True)
class Study:
    """What `run_study` gives back."""

    answer: str
    """The sentence that the report opens with."""
    best: dict[str, Any] | None
    """The row with the largest factor that keeps the quality, if there is one."""
    rows: list[dict[str, Any]] = field(repr=False)
    """The rows of results.csv, as dictionaries."""
    ablations: list[dict[str, Any]] = field(repr=False)
    """The rows of ablations.csv."""
    folder: Path
    """Where the study was written."""


@dataclass(frozen=True)
class Findings:
    name: str
    plan: Plan
    experiment: Experiment
    reference: Reference
    tuned: Tuned
    sampling: dict[int, Row]
    """The frames, overlap and fluence of each factor."""
    ablations: list[Row]
    settings: Settings
    blank_ssim: float
    validations: dict[tuple[str, int], Validation]
    """The validation of each of `tuned.best`. There are none if the study goes by its reference."""
    notes: tuple[str, ...]

    @property
    def rows(self) -> list[Row]:
        """Each factor and method has a row, with no scores if every trial diverged."""
        return [
            self.described(
                self.tuned.best.get((method, factor), {"method": method, "factor": factor})
            )
            | self._lead(method, factor)
            for factor in self.plan.factors
            for method in self.plan.methods
        ]

    def _rival(self, method: str, factor: int) -> str | None:
        """The best other method at that factor. A control that chose no blur is ePIE itself."""
        own = self.validations.get((method, factor))
        scores = {
            other: each.score
            for (other, n), each in self.validations.items()
            if own is not None and n == factor and each.score != own.score
        }
        return max(scores, key=scores.__getitem__, default=None)

    def _lead(self, method: str, factor: int) -> Row:
        if (rival := self._rival(method, factor)) is None:
            return {}
        lead, error = self.validations[method, factor].lead_over(self.validations[rival, factor])
        return {"lead": lead, "lead_error": error}

    def score_text(self, row: Row) -> str:
        if self.plan.metric == VALIDATION:
            return f"{row[VALIDATION]:.3f} +- {row['validation_error']:.3f}"
        return f"{row[self.plan.metric]:.3f}"

    def described(self, row: Row) -> Row:
        """Add the sampling to `row`, and put its resolution in the unit that its name states."""
        row = row | self.sampling.get(row.get("factor", 0), {})
        period, in_pixels = row.pop("resolution", None), self.experiment.geometry.in_pixels
        if period is not None:
            row |= {"resolution_px": period} if in_pixels else {"resolution_nm": period * 1e9}
        return {name: value for name, value in row.items() if name not in ("run", "seed")}

    @property
    def top_score(self) -> float:
        return max(row[self.plan.metric] for row in self.tuned.best.values())

    @property
    def blank_score(self) -> float:
        return self.blank_ssim if self.plan.metric == "ssim" else 0.0

    @property
    def quality(self) -> float:
        lead = max(self.top_score - self.blank_score, 0)
        digits = 4 if self.plan.metric == VALIDATION else 3
        return self.plan.quality or round(self.blank_score + _USUAL_SHARE_OF_BEST * lead, digits)

    def furthest(self, method: str | None = None) -> Row | None:
        """Find the best run, of `method` or all, at the largest factor that keeps the quality."""
        metric = self.plan.metric
        keeping = [
            row
            for row in self.rows
            if method in (None, row["method"]) and row.get(metric, -1) >= self.quality
        ]
        return max(keeping, key=lambda row: (row["factor"], row[metric]), default=None)

    @property
    def answer(self) -> str:
        best, metric = self.furthest(), METRICS[self.plan.metric]
        against = "on unseen frames" if self.plan.metric == VALIDATION else "with the reference"
        goal = f"the {metric} {against} at {self.quality:g} or more"
        if best is None:
            return f"No factor tried keeps {goal}: the best run reaches {self.top_score:.3f}."
        if self.plan.quality is None:
            over = " lead over a blank image" if self.blank_score else ""
            goal += f" ({_USUAL_SHARE_OF_BEST:.0%} of the best run's{over})"
        return (
            f"Factor {best['factor']} is the largest tried that keeps {goal}. With "
            f"{best['subsampling']:.0%} of the dose and {best['overlap']:.0%} overlap, "
            f"{METHODS[best['method']]} reaches {self.score_text(best)}."
        )

    @property
    def margins(self) -> list[str]:
        """How sure the answer's method and factor are, from differences on the same frames."""
        best = self.furthest()
        if best is None or not self.validations:
            return []
        lines = []
        if rival := self._rival(best["method"], best["factor"]):
            lead, error = best["lead"], best["lead_error"]
            doubt = ", which may be chance" if lead < _CLEAR_ERRORS * error else ""
            lines.append(
                f"It leads {METHODS[rival]} by {lead:.4f} +- {error:.4f} on the same frames{doubt}."
            )
        top = max(self.validations.values(), key=lambda each: each.score)
        for factor in self.plan.factors:
            at_factor = [each for (_, n), each in self.validations.items() if n == factor]
            if factor >= best["factor"] and at_factor:
                own = max(at_factor, key=lambda each: each.score)
                # The usual quality moves with the best run, and a given one does not.
                error = own.standard_error if self.plan.quality else own.lead_over(top)[1]
                if abs(own.score - self.quality) < _CLEAR_ERRORS * error:
                    lines.append(f"Factor {factor} is within two standard errors of that quality.")
        return lines

    @property
    def warnings(self) -> list[str]:
        lost = [row for row in self.rows if self.plan.metric not in row]
        found = [say.runs_diverged(METHODS[row["method"]], row["factor"]) for row in lost]
        if self.blank_score and self.quality <= round(self.blank_score, 3):
            found.append(say.quality_says_nothing(self.blank_score))
        if self.validations:
            top = max(self.validations.values(), key=lambda each: each.score)
            if top.score <= _ERRORS_ABOVE_NOTHING * top.standard_error:
                found.append(say.no_run_predicts())
        elif (
            max(row["correlation"] for row in self.tuned.best.values()) < _LEAST_TRUSTED_CORRELATION
        ):
            found.append(say.no_run_resembles())
        return [each.message for each in found]

    def flags(self, row: Row) -> str:
        """How to repeat `row` with `lorepie reconstruct`."""
        chosen: Row = {}
        if self.plan.subsampling == "uniform" and self.experiment.raster_indices is not None:
            chosen["every"] = row["factor"] * self.settings.every
        chosen["method"] = "epie" if row["method"] == CONTROL else row["method"]
        sweeps = self.settings.iterations if row["method"] == "adaptive" else row["iterations"]
        chosen |= {"iterations": sweeps} if sweeps else {}
        chosen |= {name: value for name, value in settings_of(row).items() if value != "dct"}
        text = " ".join(f"--{name.replace('_', '-')} {value}" for name, value in chosen.items())
        if row.get("blur_px"):
            text += f"  # then a Gaussian blur, sigma {row['blur_px']:g} px"
            if not self.experiment.geometry.in_pixels:
                text += f" ({length_text(row['blur_px'] * self.experiment.pixel_size, 3)})"
        return text


def sampling_of(experiment: Experiment, factor: int, frames: int) -> Row:
    """Uneven kinds of thinning get the figures of a raster with `factor` times the step."""
    full = experiment.summary()
    return {
        "frames": frames,
        "overlap": physics.overlap(full.probe_diameter, factor * full.widest_step),
        "fluence": full.fluence / factor**2 * (1 if full.in_pixels else 1e-20),
        "subsampling": 1 / factor**2,
        "oversampling": full.oversampling / factor,
    }
