"""The reference pages are up to date, and hold all that is public."""

import dataclasses
import inspect
import re
import runpy
from pathlib import Path

import pytest

import ptypy_lorepie
from ptypy_lorepie.cli import main

ROOT = Path(__file__).resolve().parents[2]
FLAG = re.compile(r"(?<![\w-])--[a-z][\w-]*")


def sections(page):
    """The text under each heading."""
    text = (ROOT / "docs" / page).read_text(encoding="utf-8")
    parts = re.split(r"^#+ (.+)\n", text, flags=re.MULTILINE)[1:]
    return {title.strip("`"): body for title, body in zip(parts[::2], parts[1::2], strict=True)}


def first_column(*texts):
    return " ".join(re.findall(r"^(`.*?) \| \S", "\n".join(texts), re.MULTILINE))


def test_the_written_pages_are_up_to_date():
    pages = runpy.run_path(str(ROOT / "tools" / "reference.py"))["pages"]()
    assert {path.name for path in pages} == {"flags.md", "python.md", "ptypy.md"}
    for path, text in pages.items():
        assert path.read_text(encoding="utf-8") == text, "Run python tools/reference.py"


def test_every_flag_in_the_help_has_a_row(capsys, monkeypatch):
    # Or a flag might be broken at its hyphen.
    monkeypatch.setenv("COLUMNS", "500")

    def help_of(*words):
        assert main([*words, "--help"]) == 0
        return capsys.readouterr().out

    page = sections("flags.md")
    shared = first_column(*(body for title, body in page.items() if "lorepie" not in title))
    commands = re.findall(r"^    (\w+)", help_of().partition("commands:")[2], re.MULTILINE)
    assert "reconstruct" in commands
    for command in commands:
        rows = set(FLAG.findall(f"{shared} {first_column(page[f'lorepie {command}'])}"))
        opposites = {f"--no-{flag[2:]}" for flag in rows}
        assert set(FLAG.findall(help_of(command))) - rows - opposites == set(), command


@pytest.mark.parametrize(
    "name",
    [*ptypy_lorepie.__all__, *(f"metrics.{name}" for name in ptypy_lorepie.metrics.__all__)],
)
def test_every_public_name_is_described_with_its_arguments_or_members(name, request):
    text = sections("python.md")[name]
    if name == "electron_scan":
        request.getfixturevalue("ptypy")
    module = ptypy_lorepie.metrics if "." in name else ptypy_lorepie
    thing = getattr(module, name.rpartition(".")[2])
    assert inspect.getdoc(thing).partition("\n")[0] in text
    if dataclasses.is_dataclass(thing):
        members = {*dir(thing), *(each.name for each in dataclasses.fields(thing))}
        public = {each for each in members if not each.startswith("_")}
        assert public == set(re.findall(r"`(\w+)", first_column(text)))
    elif inspect.isfunction(thing):
        signature = text.split("```")[1]
        assert set(inspect.signature(thing).parameters) <= set(re.findall(r"\w+", signature))


@pytest.mark.parametrize(
    ("ours", "ptypys"),
    [
        ("engine.LoRePIE", "engine.EPIE"),
        ("engine.AdaptiveLoRePIE", "engine.EPIE"),
        ("scandata.LoRePIELoader", "scandata.PtyScan"),
    ],
)
def test_every_parameter_that_is_not_as_in_ptypy_has_a_row(ptypy, ours, ptypys):
    import ptypy.engines.stochastic

    def defaults(place):
        entries = ptypy.defaults_tree[place].descendants
        return {key: entry.default for key, entry in entries if not entry.children}

    theirs, page = defaults(ptypys), sections("ptypy.md")
    rows = first_column(page[ours.partition(".")[2]], page["Both engines"] * ("engine" in ours))
    new = {key for key, value in defaults(ours).items() if value != theirs.get(key, ...)}
    assert new - set(re.findall(r"`([\w.]+)`", rows)) == {"name"}
