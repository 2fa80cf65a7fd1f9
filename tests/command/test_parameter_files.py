"""`lorepie ptypy`: Ptypy's command line, with our engines and loader."""

import json
import sys
from pathlib import Path

import numpy as np
import pytest

import ptypy_lorepie
from ptypy_lorepie import load_result

ENGINE = {"name": "LoRePIE", "numiter": 2, "random_seed": 0}
ENGINE |= {"keep_amplitude": 1.0, "keep_phase": 1.0, "alpha": 0.01, "beta": 0.03}


@pytest.fixture
def tree(ptypy, scan, simulation):
    data = {"name": "LoRePIELoader", "file": str(scan.path), "settings": dict(simulation.settings)}
    return {
        "io": {"rfile": "out.ptyr", "interaction": {"active": False}},
        "scans": {"s": {"name": "BlockGradFull", "data": data}},
        "engines": {"e": dict(ENGINE)},
    }


def saved_as(name, tree):
    Path(name).write_text(json.dumps(tree))
    return name


def test_a_json_file_gives_the_image_of_reconstruct(lorepie, tree, scan):
    tree["scans"]["s"]["coherence"] = {"num_probe_modes": 2}
    done = lorepie("ptypy", saved_as("p.json", {"base_file": None, "parameter_tree": tree}))
    assert done.status == 0 and done.out.endswith(f"Wrote {Path.cwd() / 'out.ptyr'}\n")
    same = {"iterations": 2, "keep_amplitude": 1.0, "keep_phase": 1.0, "probe_modes": 2}
    same |= {"object_step": 0.03, "probe_step": 0.01, "progress": False}
    expected = ptypy_lorepie.reconstruct(scan.path, **scan.keywords | same)
    assert np.allclose(load_result("out.ptyr").obj, expected.obj, rtol=0, atol=1e-4)


def test_ptypys_own_arguments_and_a_base_file(lorepie, tree, scan):
    tree["scans"]["s"]["data"]["file"] = str(scan.path.with_name("%(run)s.npy"))
    assert lorepie("ptypy", "-j", json.dumps(tree), "-o", "made", "-i", "scan").status == 0
    (first,) = Path("made").glob("scan_scan_*.ptyr")
    amended = {"engines": {"e": ENGINE | {"numiter": 1}}}
    file = saved_as("p.json", {"base_file": str(first), "parameter_tree": amended})
    assert lorepie("ptypy", "-f", file, "-o", "idle", "-l", "2").status == 0
    assert lorepie("ptypy", file, "-o", "again").status == 0
    (second,) = Path("again").glob("*.ptyr")
    assert np.allclose(load_result(second).errors, load_result(first).errors[:1], rtol=1e-4)
    assert not list(Path().glob("idle/*.ptyr")) and not Path("out.ptyr").exists()


def test_a_run_that_saves_nothing_says_so(lorepie, tree):
    del tree["io"]["rfile"]
    with pytest.warns(UserWarning, match="No result will be saved"):
        assert lorepie("ptypy", saved_as("p.json", tree)).status == 0


def test_the_server_stays_off_unless_asked_for(tree):
    from ptypy_lorepie.plugin.command_line import run_ptypy

    del tree["io"]
    # Level 2 stops before any server would start.
    assert run_ptypy(["-j", json.dumps(tree), "-l", "2"]).p.io.interaction.active is False


@pytest.mark.parametrize(
    ("path", "value", "words"),
    [
        ("scans", {}, "have no scans"),
        ("engines", None, "have no engines"),
        ("engines.e.name", "LoRePie", "Use one of AdaptiveLoRePIE"),
        ("engines.e.numitre", 3, "no parameter engines.e.numitre"),
        ("engines.e.alpha", "1e-2", "like 1.0e-9"),
        ("engines.e.keep_phase", 2.0, "keep_phase"),
        ("scans.s.data", None, "scans.s.data.name is missing"),
        ("scans.s.data.file", "absent.h5", "absent.h5"),
        ("scans.s.data.settings.energy", 300, "no unit"),
        ("scans.s.data", {"name": "PtydScan", "dfile": "absent.ptyd"}, "absent.ptyd"),
        ("io.interaction", False, "io.interaction is False"),
        ("io.rfile", "DATA", "would replace the input"),
        ("verbosity", 3, "no parameter verbosity"),
    ],
)
def test_a_wrong_parameter_gets_one_line(lorepie, tree, scan, path, value, words):
    *parents, name = path.split(".")
    node = tree
    for parent in parents:
        node = node[parent]
    node[name] = str(scan.path) if value == "DATA" else value
    done = lorepie("ptypy", saved_as("p.json", tree))
    assert done.status == 2 and words in done.err and done.err.count("\n") == 1
    assert not Path("out.ptyr").exists()


@pytest.mark.parametrize(
    ("name", "text", "words"),
    [
        ("absent.yaml", None, "no parameter file absent.yaml"),
        ("p.toml", "", "reads .yaml and .json"),
        ("p.json", '{"scans": ', "line 1"),
        ("p.json", "[1, 2]", "map names to values"),
        ("p.yaml", "scans:\n  a: 1\n b: 2", "line 3"),
        ("p.yaml", "", "have no scans"),
        ("p.yaml", "parameter_tree: 3", "holds no parameters"),
        ("p.yaml", "parameter_tree: {}\nscans: {}", "Put it inside"),
        ("p.yaml", "base_file: gone.ptyr", "gone.ptyr"),
    ],
)
def test_a_wrong_file_gets_one_line(ptypy, lorepie, name, text, words):
    if text is not None:
        Path(name).write_text(text)
    done = lorepie("ptypy", name)
    assert done.status == 2 and words in done.err and done.err.count("\n") == 1


@pytest.mark.parametrize(("module", "words"), [("ptypy", "not installed"), ("yaml", "pip install")])
def test_a_missing_package_is_named(ptypy, lorepie, monkeypatch, module, words):
    monkeypatch.setitem(sys.modules, module, None)
    done = lorepie("ptypy", saved_as("p.yaml", {}))
    assert done.status == 2 and words in done.err
    assert "--output-folder" in lorepie("ptypy", "--help").out


def test_on_two_ranks(python, tree, tmp_path):
    tree["engines"]["e"] = {"name": "AdaptiveLoRePIE", "numiter": 2, "alpha": 0.5}
    process = python("-m", "ptypy_lorepie", "ptypy", saved_as(tmp_path / "p.json", tree), ranks=2)
    out, err = process.communicate(timeout=200)
    assert process.returncode == 0 and out.count("Wrote") == 1, err
    assert err.count("Warning: AdaptiveLoRePIE does not use alpha.") == 1
    assert load_result(tmp_path / "out.ptyr").positions.shape == (64, 2)
