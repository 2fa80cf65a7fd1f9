"""A program written against an earlier release keeps working."""

import json
from pathlib import Path

import pytest
from release import interface

RELEASES = {
    version: json.loads((Path(__file__).parent / f"interface-{version}.json").read_text())
    for version in ("0.1.0", "0.2.0")
}


def entries(part):
    return [(version, name) for version, release in RELEASES.items() for name in release[part]]


@pytest.mark.parametrize("version", RELEASES)
def test_names_and_keywords_remain(version):
    assert set(RELEASES[version]["names"]) <= set(interface.names())
    assert set(RELEASES[version]["keywords"]) <= set(interface.keywords())
    assert issubclass(interface.public("InputError"), ValueError)
    assert issubclass(interface.public("DivergenceError"), ArithmeticError)


@pytest.mark.parametrize(("version", "name"), entries("arguments"))
def test_arguments_keep_their_position_and_default(version, name, request):
    if name == "electron_scan":
        request.getfixturevalue("ptypy")
    then, now = RELEASES[version]["arguments"][name], interface.arguments(interface.public(name))
    if (version, name) == ("0.1.0", "run_study"):
        # Its default now follows from the folder and the other arguments.
        then = [[*each[:2], "None"] if each[0] == "metric" else each for each in then]
    positional = [each for each in then if each[1].startswith("POSITIONAL")]
    assert now[: len(positional)] == positional
    assert [each for each in then if each not in now] == []
    added = [each for each in now if each not in then and not each[1].startswith("VAR")]
    assert [argument for argument, _, default in added if default is None] == []


@pytest.mark.parametrize(("version", "name"), entries("records"))
def test_returned_records_keep_their_fields(version, name):
    assert set(RELEASES[version]["records"][name]) <= set(interface.records()[name])


@pytest.mark.parametrize(("version", "command"), entries("flags"))
def test_flags_remain(version, command):
    assert RELEASES[version]["flags"][command].items() <= interface.flags()[command].items()


@pytest.mark.parametrize(("version", "name"), entries("ptypy"))
def test_engines_and_loader_keep_their_parameters(ptypy, version, name):
    then, now = RELEASES[version]["ptypy"][name], interface.ptypy_parameters()[name]
    if (version, name) == ("0.1.0", "engine.LoRePIE"):
        # The one change on purpose: a fixed 5% erases crystals, so the fractions are searched.
        then = then | dict.fromkeys(("keep_amplitude", "keep_phase"), repr("auto"))
    assert then.items() <= now.items()
