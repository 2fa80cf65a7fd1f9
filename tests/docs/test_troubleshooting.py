"""Each fault gives the messages that docs/troubleshooting.md quotes under its picture."""

import re
import runpy
from pathlib import Path

import pytest

from ptypy_lorepie.preparation import prepare
from ptypy_lorepie.settings import Settings

ROOT = Path(__file__).resolve().parents[2]
FAULTS = runpy.run_path(str(ROOT / "tools" / "fault_pictures.py"))["FAULTS"]
PAGE = (ROOT / "docs" / "troubleshooting.md").read_text(encoding="utf-8")
QUOTED = dict(re.findall(r"fault-(\w+)\.jpg\)\n\n(?:```text\n(.*?)```)?", PAGE, re.DOTALL))
NUMBER = re.compile(r"-?\d+(?:\.\d+)?")
TOLD_BEFORE_THE_FIRST_SWEEP = ("negative", "bowl", "ghosts", "stripes", "streaks", "tear")
TOLD_BEFORE_THE_FIRST_SWEEP += ("strip", "squeezed", "centred")


def says(note, quote):
    """The same words, and figures as close as other processors may give them."""
    start = quote.removesuffix(" ...")
    words, quoted = NUMBER.sub("#", note), NUMBER.sub("#", start)
    figures = zip(NUMBER.findall(note), NUMBER.findall(start), strict=False)
    return (words == quoted if start == quote else words.startswith(quoted)) and all(
        float(said) == pytest.approx(float(shown), rel=0.15, abs=0.2) for said, shown in figures
    )


def said_first(scene):
    frames, given = scene.inputs()
    experiment = prepare(frames, Settings.from_user(**given))
    return [*experiment.notes, *(f"Warning: {line}" for line in experiment.warnings)]


def test_each_fault_has_its_section_and_picture():
    assert QUOTED.keys() == FAULTS.keys()
    assert all((ROOT / "docs" / "pictures" / f"fault-{name}.jpg").is_file() for name in FAULTS)


@pytest.mark.parametrize("name", FAULTS)
def test_the_fault_gives_the_quoted_messages(name):
    scene = FAULTS[name].wrong
    notes = said_first(scene) if name in TOLD_BEFORE_THE_FIRST_SWEEP else scene.run().notes
    for quote in filter(None, re.split(r" (?=Warning:)", " ".join(QUOTED[name].split()))):
        assert any(says(note, quote) for note in notes), (quote, notes)
    assert QUOTED[name] or "Warning" not in " ".join(notes)
