"""report.html: one file, with no script and no link out, that opens with the answer."""

import base64
from collections.abc import Mapping, Sequence
from html import escape
from importlib.resources import files

from .. import __version__
from ..findings import counted
from .findings import Findings
from .plan import METHODS, METRICS, VALIDATION
from .trial import Row
from .tuning import most_sweeps, stops_for

_TITLES = {
    "phases": "Phase images",
    "quality": "Quality against overlap",
    "spectrum": "Power spectrum of the reference",
    "fractions": "Ablation: kept fractions",
    "iterations": "Ablation: number of sweeps",
    "steps": "Ablation: object and probe steps",
    "approximation": "Ablation: best K terms of the reference",
    "basis": "Ablation: basis",
}
_CAPTIONS = {
    "phases": "Each method at its best settings. Each image has its own grey scale.",
    "quality": "Higher is better in every panel. The factors are marked along the top. Any bars "
    "are standard errors, most of which all runs share.",
    "spectrum": "A peak at 1 / step is the raster's own imprint, not the specimen's structure.",
    "fractions": "LoRePIE after {short}. The cell at 100% and 100% is ePIE. A star marks the best.",
    "iterations": "Each method with its tuned steps. A star marks the best.",
    "steps": "A star marks the best cell. A blank one diverged.",
    "approximation": "The error left by keeping only the largest terms of the reference's phase.",
    "basis": "LoRePIE after {short}, with one basis and fraction for amplitude and phase.",
}
_SCORES = {
    "correlation": ("Correlation", ".3f"),
    "ssim": ("SSIM", ".3f"),
    "psnr_db": ("PSNR (dB)", ".1f"),
    "nrmse_db": ("NRMSE (dB)", ".1f"),
    "frc": ("Mean FRC", ".3f"),
}
_VALIDATION = {VALIDATION: ("Validation", ".4f"), "validation_error": ("±", ".4f")}
_LEAD = {"lead": ("Lead", "+.4f"), "lead_error": ("±", ".4f")}
_ON_VALIDATION = (
    "Validation is the correlation between predicted and measured frames, on {} frames that no "
    "run saw. Their noise keeps it far below 1. It sees little of slow variation in the phase, so "
    "look at the images too."
)
_FLAGS = {"flags": ("Settings", "")}
_Columns = Mapping[str, tuple[str, str]]


def encode(findings: Findings, pictures: Mapping[str, bytes]) -> bytes:
    """`pictures` are PNG files, by the name of their figure."""
    title = escape(f"How far can {findings.name} be thinned?")
    shown = [_figure(name, png, findings) for name, png in pictures.items()]
    parts = [
        '<!DOCTYPE html><html lang="en-GB"><head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{title}</title><style>",
        files(__package__).joinpath("report.css").read_text(encoding="utf-8"),
        f"</style></head><body><h1>{title}</h1>",
        _answer(findings),
        *(f'<p class="warning">{escape(line)}</p>' for line in findings.warnings),
        _limits(findings),
        *shown[:2],
        _results(findings),
        *shown[2:],
        _method(findings),
        f"<footer>Made by ptypy-lorepie {__version__}. The experiment follows Moshtaghpour, "
        "Velazco-Torrejon, Robinson, Browning and Kirkland, <i>LoRePIE: l0 Regularised Extended "
        "Ptychographical Iterative Engine for Low-dose and Fast Electron Ptychography</i>. The "
        "control and the adaptive method are not the paper's.</footer></body></html>",
    ]
    return "\n".join(parts).encode(errors="replace")


def _answer(findings: Findings) -> str:
    best, reference = findings.furthest(), findings.reference
    text = f"<p>{escape(findings.answer)}</p>"
    if findings.margins:
        text += f"<p>{escape(' '.join(findings.margins))}</p>"
    if best is not None:
        text += "<p>Its settings, to add to <code>lorepie reconstruct</code>:</p>"
        text += f"<pre>{escape(findings.flags(best))}</pre>"
    caveat = reference.caveat
    if findings.validations:
        text += f"<p>{_ON_VALIDATION.format(next(iter(findings.validations.values())).frames)}</p>"
        caveat = "It gives the other scores, and has no part in the tuning or the answer."
        if findings.plan.reference != "truth":  # Its caveat is about the tuning.
            caveat += f" {reference.caveat}"
    text += f"<p>The reference is {escape(reference.description)}. {escape(caveat)}</p>"
    text += "".join(f"<p>{escape(note)}</p>" for note in findings.notes)
    return f'<section class="answer">{text}</section>'


def _limits(findings: Findings) -> str:
    metric, rows = findings.plan.metric, []
    for method in findings.plan.methods:
        row = findings.furthest(method)
        flags = findings.flags(row) if row else "No factor tried keeps the quality."
        rows.append((row or {"method": method}) | {"flags": flags})
    columns = {
        "method": ("Method", ""),
        "factor": ("Factor", "d"),
        "overlap": ("Overlap", ".0%"),
        **(_VALIDATION if metric == VALIDATION else {metric: _SCORES[metric]}),
        **_FLAGS,
    }
    return "<h2>The largest factor for each method</h2>" + _table(rows, columns)


def _results(findings: Findings) -> str:
    unit = "px" if findings.experiment.geometry.in_pixels else "nm"
    shared = findings.reference.shares_noise
    remarks = [f"For scale: an even grey image has an SSIM of {findings.blank_ssim:.3f}."]
    if findings.validations:
        remarks.append(
            "± is a standard error. The lead is over the best other method at that factor. It is "
            "taken frame by frame, so it is surer than either score."
        )
    if shared:
        remarks.append(
            "No resolution is given, because noise that a run shares with the reference would "
            "make it too fine. Use --reference independent, or reconstruct --half-sets."
        )
    scores = {
        "factor": ("Factor", "d"),
        "method": ("Method", ""),
        **(_VALIDATION | _LEAD if findings.validations else {}),
        **_SCORES,
        **({} if shared else {f"resolution_{unit}": (f"Half-bit ({unit})", "#.3g")}),
        "iterations": ("Sweeps", "d"),
        "seconds": ("Seconds", ".1f"),
    }
    sampling = {
        "factor": ("Factor", "d"),
        "frames": ("Frames", ",d"),
        "subsampling": ("Share of the dose", ".1%"),
        "overlap": ("Overlap", ".0%"),
        "fluence": (f"Fluence (counts/{'px' if unit == 'px' else 'Å'}²)", ".4g"),
        "oversampling": ("Oversampling", ".3g"),
    }
    with_flags = [row | {"flags": findings.flags(row)} for row in findings.tuned.best.values()]
    by_factor = [{"factor": factor} | row for factor, row in findings.sampling.items()]
    return (
        "<h2>Scores</h2>"
        + _table(findings.rows, scores, findings.furthest())
        + f"<p>{' '.join(remarks)}</p>"
        + "<h2>Best settings</h2>"
        + _table(with_flags, {name: scores[name] for name in ("factor", "method")} | _FLAGS)
        + "<h2>Sampling</h2>"
        + _table(by_factor, sampling)
    )


def _method(findings: Findings) -> str:
    plan, experiment = findings.plan, findings.experiment
    stops = ", ".join(map(str, stops_for(most_sweeps("lorepie", findings.settings.iterations))))
    effort = counted(findings.tuned.effort, "reconstruction")
    thinning = f"The thinning is {plan.subsampling}."
    if plan.subsampling != "uniform":
        thinning += " Its overlap is that of a raster with as many frames."
    lines = [
        *experiment.lines(),
        *experiment.notes,
        *(f"Warning: {line}" for line in experiment.warnings),
        thinning,
        f"At each factor, each tuned method had {effort}, scored after {stops} sweeps. The one "
        f"with the best {METRICS[plan.metric]} is shown; trials.csv lists them all.",
        "Scores against the reference are taken inside the scanned area, after removing shift, "
        "global phase and ramp. SSIM and PSNR are of the phase scaled to [0, 1], and NRMSE is of "
        "the complex object.",
    ]
    if findings.validations and 1 in plan.factors:
        lines.append("Factor 1 does without the held-out frames. No other factor would use them.")
    if "adaptive" in plan.methods:
        lines.append("The adaptive method had one reconstruction, and was not tuned by any score.")
    items = "".join(f"<li>{escape(line)}</li>" for line in lines)
    return f"<h2>How this was measured</h2><ul>{items}</ul>"


def _figure(name: str, png: bytes, findings: Findings) -> str:
    runs = [row for row in findings.ablations if row["ablation"] == name and "iterations" in row]
    short = "{iterations} sweeps with steps {object_step:g} (object) and {probe_step:g} (probe)"
    caption = _CAPTIONS[name].format(short=short.format(**runs[0]) if runs else "diverging")
    source = f"data:image/png;base64,{base64.b64encode(png).decode()}"
    return (
        f'<h2>{_TITLES[name]}</h2><figure><img alt="{_TITLES[name]}" src="{source}">'
        f"<figcaption>{caption}</figcaption></figure>"
    )


def _table(rows: Sequence[Row], columns: _Columns, chosen: Row | None = None) -> str:
    """`columns` gives each key's heading and number format, which is empty for text."""

    def cell(tag: str, text: str, spec: str) -> str:
        kind = "" if spec else ' class="text"'
        return f"<{tag}{kind}>{escape(text)}</{tag}>"

    lines = ["<tr>" + "".join(cell("th", *column) for column in columns.values()) + "</tr>"]
    for row in rows:
        named = row | {"method": METHODS.get(row.get("method", ""))}
        cells = (
            cell("td", format(named[key], spec) if key in named else "–", spec)
            for key, (_, spec) in columns.items()
        )
        lines.append(
            ('<tr class="chosen">' if row == chosen else "<tr>") + "".join(cells) + "</tr>"
        )
    return f'<div class="scrolls"><table>{"".join(lines)}</table></div>'
