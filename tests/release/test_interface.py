"""A program written against release 0.1.0 keeps working."""

import json
from pathlib import Path

import pytest
from release import interface

RELEASE = json.loads((Path(__file__).parent / "interface.json").read_text())


def test_names_and_keywords_remain():
    assert set(RELEASE["names"]) <= set(interface.names())
    assert set(RELEASE["keywords"]) <= set(interface.keywords())
    assert issubclass(interface.public("InputError"), ValueError)
    assert issubclass(interface.public("DivergenceError"), ArithmeticError)


@pytest.mark.parametrize("name", RELEASE["arguments"])
def test_arguments_keep_their_position_and_default(name, request):
    if name == "electron_scan":
        request.getfixturevalue("ptypy")
    then, now = RELEASE["arguments"][name], interface.arguments(interface.public(name))
    if name == "run_study":  # Its default now follows from the folder and the other arguments.
        then = [[*each[:2], "None"] if each[0] == "metric" else each for each in then]
    positional = [each for each in then if each[1].startswith("POSITIONAL")]
    assert now[: len(positional)] == positional
    assert [each for each in then if each not in now] == []
    added = [each for each in now if each not in then and not each[1].startswith("VAR")]
    assert [argument for argument, _, default in added if default is None] == []


@pytest.mark.parametrize("name", RELEASE["records"])
def test_returned_records_keep_their_fields(name):
    assert set(RELEASE["records"][name]) <= set(interface.records()[name])


@pytest.mark.parametrize("command", RELEASE["flags"])
def test_flags_remain(command):
    assert RELEASE["flags"][command].items() <= interface.flags()[command].items()


@pytest.mark.parametrize("name", RELEASE["ptypy"])
def test_engines_and_loader_keep_their_parameters(ptypy, name):
    then, now = RELEASE["ptypy"][name], interface.ptypy_parameters()[name]
    if name == "engine.LoRePIE":
        # The one change on purpose: a fixed 5% erases crystals, so the fractions are searched.
        then = then | dict.fromkeys(("keep_amplitude", "keep_phase"), repr("auto"))
    assert then.items() <= now.items()
