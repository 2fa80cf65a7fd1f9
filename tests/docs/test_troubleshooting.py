"""docs/troubleshooting.md has every warning, quotes true messages, and its mends mend."""

import ast
import re
import runpy
from pathlib import Path

import pytest

from ptypy_lorepie.findings import codes, flag

ROOT = Path(__file__).resolve().parents[2]
TABLE = runpy.run_path(str(ROOT / "tools" / "faults.py"))
FAULTS, likeness = TABLE["FAULTS"], TABLE["likeness"]
PAGE = (ROOT / "docs" / "troubleshooting.md").read_text(encoding="utf-8")
SECTIONS = dict(re.findall(r"fault-(\w+)\.jpg\)\n\n(.*?)\n#", PAGE, re.DOTALL))
NUMBER = re.compile(r"-?\d+(?:\.\d+)?")


def levels():
    """Of each code that findings/ words."""
    modules = (ROOT / "ptypy_lorepie" / "findings").rglob("*.py")
    return {
        function.name: mark.func.id
        for path in modules
        for function in ast.parse(path.read_text(encoding="utf-8")).body
        for mark in getattr(function, "decorator_list", ())
        if isinstance(mark, ast.Call) and mark.func.id in ("note", "warning", "fault")
    }


def says(note, quote):
    """The same words, and figures as close as other processors may give them."""
    start = quote.removesuffix(" ...")
    words, quoted = NUMBER.sub("#", note), NUMBER.sub("#", start)
    figures = zip(NUMBER.findall(note), NUMBER.findall(start), strict=False)
    return (words == quoted if start == quote else words.startswith(quoted)) and all(
        float(said) == pytest.approx(float(shown), rel=0.15, abs=0.2) for said, shown in figures
    )


def test_every_warning_and_fault_is_on_the_page_with_a_mend():
    sections = (each for each in PAGE.split("\n#") if "**Mend.**" in each or "| mend |" in each)
    named = set(re.findall(r"`(\w+)`", " ".join(sections)))
    raised = {code for code, level in levels().items() if level != "note"}
    assert "thick" in raised and raised - named == set()


def test_the_page_names_no_code_that_is_gone():
    places = re.findall(r"^\| (`.*?) \||\((`.*?)\)", PAGE, re.MULTILINE)
    named = set(re.findall(r"`(\w+_\w+)`", " ".join(map(" ".join, places))))
    assert "low_overlap" in named and named - levels().keys() == set()


def test_each_fault_has_its_section_and_picture():
    pictures = (ROOT / "docs" / "pictures").glob("fault-*.jpg")
    assert SECTIONS.keys() == FAULTS.keys() == {p.stem.removeprefix("fault-") for p in pictures}


@pytest.mark.parametrize("name", FAULTS)
def test_the_page_gives_the_mend_that_is_tested(name):
    fault = FAULTS[name]
    cause, mend = SECTIONS[name].split("**Mend.**")
    assert fault.code is None or f"`{fault.code}`" in cause
    assert fault.repair in mend
    assert all(f"`{flag(*setting)}" in mend for setting in fault.give.items())


@pytest.mark.parametrize("name", FAULTS)
def test_the_fault_is_named_as_quoted_and_its_mend_gives_a_better_image(name):
    fault = FAULTS[name]
    wrong, mended = fault.wrong(), fault.mended()
    if fault.code:
        assert fault.code in codes(wrong.findings)
        quoted = " ".join(SECTIONS[name].split("```")[1].removeprefix("text").split())
        for quote in re.split(r" (?=Warning:)", quoted):
            assert any(says(note, quote) for note in wrong.notes), (quote, wrong.notes)
    else:
        assert "Warning" not in " ".join(wrong.notes)

    # The table cuts most runs short, which they say.
    left = {each.code for each in mended.findings if each.level != "note"} - {"not_settled"}
    assert mended.sound and not left
    before, after = likeness(fault.truth, wrong), likeness(fault.mended_truth, mended)
    assert after.correlation > max(0.95, before.correlation)
    assert after.unscaled_psnr_db > before.unscaled_psnr_db + 2
