"""What the default method finds of simulated experiments, from energy, semi-angle and step.

    python benchmarks/survey.py [--scans 8] [--first 0] [--flaws tilt jump]

Each flaw gets so many scans, with random optics, doses and amounts. It counts how often the flaw is
found, how often another is found that is not there, and how often the truth lies within two of the
stated errors.
"""

import argparse
import contextlib
import io
from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from ptypy_lorepie import InputError, Result, reconstruct, simulate

ROWS = 22
FOUND = {
    "thickness": "thickness_measured",
    "tilt": "tilt_measured",
    "source_size": "source_measured",
    "drift": "drift_measured",
    "row_offsets": "rows_measured",
    "jump": "jump_measured",
    "position_errors": "positions_freed",
    "scale_error": "scale_refined",
}
"""The simulator's keyword, and the finding."""
FLAWS = ("none", "thick film", *FOUND)


def drawn(flaw: str, rng: np.random.Generator) -> tuple[dict[str, Any], dict[str, Any]]:
    """The simulator's keywords, and the true values in SI units."""

    def vector(low: float, high: float) -> np.ndarray:
        angle = rng.uniform(0, 2 * np.pi)
        return rng.uniform(low, high) * np.array([np.sin(angle), np.cos(angle)])

    keywords: dict[str, Any] = {
        "specimen": "crystal",
        "semiangle": "21mrad",
        "step": f"{rng.uniform(0.5, 0.8):.2f}A",
        "defocus": f"{rng.choice([-1, 1]) * rng.uniform(6, 11):.1f}nm",
        "fluence": f"{10 ** rng.uniform(3.7, 4.7):.0f}e/A2",
    }
    width = 1e-10
    """Of the focused probe, roughly."""
    if flaw in ("none", "jump", "row_offsets", "position_errors") and rng.random() < 0.5:
        fluence = f"{rng.uniform(40, 150):.0f}e/A2"
        keywords = {
            "specimen": "particles",
            "step": "2.5nm",
            "defocus": "6.5um",
            "fluence": fluence,
        }
        width = 2e-9
    truth: dict[str, Any] = {
        "thickness": {"thickness": rng.uniform(8e-9, 16e-9)},
        "thick film": {"thickness": rng.uniform(10e-9, 16e-9)},
        "tilt": {"thickness": rng.uniform(8e-9, 16e-9), "tilt": vector(4e-3, 20e-3)},
        "source_size": {"source_size": rng.uniform(0.35, 0.6) * width},
        "drift": {"drift": vector(0.6, 1.2) * width},
        "row_offsets": {"row_offsets": rng.uniform(0.1, 0.25) * width},
        "jump": {"jump": vector(0.6, 1.3) * width},
        "position_errors": {"position_errors": rng.uniform(0.15, 0.3) * width},
        "scale_error": {"scale_error": rng.choice([-1, 1]) * rng.uniform(0.05, 0.15)},
    }.get(flaw, {})
    for name, value in truth.items():
        unit = {"tilt": "rad", "scale_error": ""}.get(name, "m")
        keywords[name] = ",".join(f"{each:.4g}{unit}" for each in np.atleast_1d(value))
    if flaw == "jump":
        keywords["jump_at"] = rng.uniform(0.25, 0.75)
    if flaw == "thick film":
        grain = rng.normal(size=(8, 160, 160))
        keywords["specimen"] = 0.1 * (grain + np.roll(grain, 1, 1) + np.roll(grain, 1, 2))
    return keywords | {"rotation": f"{rng.uniform(-180, 180):.1f}deg"}, truth


def deviations(result: Result, truth: dict[str, Any]) -> Iterator[tuple[str, list[float]]]:
    """For each term that was found, how many of its stated errors it lies from the truth."""
    values = {each.code: each.values for each in result.findings}
    for name, code in FOUND.items():
        if not (found := values.get(code)):
            continue
        if name not in truth:
            yield name, []
        elif name == "scale_error":
            yield name, [(found["factor"] - 1 / (1 + truth[name])) / found["error"]]
        else:
            value = found.get(name, found.get("size", found.get("deviation")))
            yield name, list(np.atleast_1d(value - truth[name]) / found["error"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scans", type=int, default=8)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--flaws", nargs="+", choices=FLAWS, default=FLAWS)
    args = parser.parse_args()
    counts: dict[str, Counter] = defaultdict(Counter)
    for flaw in args.flaws:
        for seed in range(args.first, args.first + args.scans):
            keywords, truth = drawn(flaw, np.random.default_rng((FLAWS.index(flaw), seed)))
            scan = simulate(scan_shape=(ROWS, ROWS), frame_size=64, seed=seed, **keywords)
            known = {name: scan.settings[name] for name in ("energy", "semiangle", "step")}
            try:
                with contextlib.redirect_stderr(io.StringIO()):
                    result = reconstruct(scan.frames, **known, workers=1, progress=False)
            except InputError:
                counts[flaw]["refused"] += 1
                print(flaw, seed, "refused", flush=True)
                continue
            found = dict(deviations(result, truth))
            counts[flaw].update(
                run=1,
                found=set(truth) <= set(found),
                false=bool(set(found) - set(truth)),
                sound=bool(result.sound),
            )
            for name, numbers in found.items():
                counts[name].update(stated=len(numbers), within=sum(abs(z) < 2 for z in numbers))
            shown = {name: np.round(numbers, 1).tolist() for name, numbers in found.items()}
            warned = [each.code for each in result.findings if each.level != "note"]
            print(flaw, seed, f"{len(result.errors)} sweeps", shown, *warned, flush=True)
    columns = ("run", "refused", "found", "false", "sound", "stated", "within")
    print(f"\n{'':16}", *(f"{name:>8}" for name in columns))
    for flaw, count in counts.items():
        print(f"{flaw:16}", *(f"{count[name]:8}" for name in columns))


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
