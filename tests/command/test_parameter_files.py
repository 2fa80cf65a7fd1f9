"""`lorepie ptypy`: Ptypy's command line, with our engines and loader."""

import json
import pickle
import signal
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest

import ptypy_lorepie
from ptypy_lorepie import load_result
from ptypy_lorepie.output.destination import Destination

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
        ("engines.e.alpha", "small", "wrong type"),
        ("engines.e.keep_phase", 2.0, "keep_phase"),
        ("scans.s.data", None, "scans.s.data.name is missing"),
        ("scans.s.data.file", "absent.h5", "absent.h5"),
        ("scans.s.data.settings.energy", 300, "no unit"),
        ("scans.s.data", {"name": "PtydScan", "dfile": "absent.ptyd"}, "absent.ptyd"),
        ("io.interaction", False, "io.interaction is False"),
        ("io.rfile", "DATA", "would replace the input"),
        ("verbosity", 3, "no parameter verbosity"),
        ("verbose_level", 9, "verbose_level is 9"),
        ("io.rfile", "p.json", "would replace the input"),
        ("io.rfile", "p.json/out.ptyr", "must be a folder"),
        ("io.rfile", "5%sample.ptyr", "Write %%"),
        ("io.rfile", "%(name)s.ptyr", "The fields are"),
        ("io.rformat", "hdf5", "cannot save"),
        ("io.autosave", {"rfile": "%(numiter)d.ptyr"}, "io.autosave.rfile"),
        ("scans.s.tags", ["\ud800"], "Ptypy stopped"),
        ("engines.f", {"name": "RAAR"}, "BlockFull"),
        ("engines.f", {"name": "ML", "ML_type": "Laplace"}, "poisson"),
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
    assert "Validation" not in done.out and [path.name for path in Path().iterdir()] == ["p.json"]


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
        ("p.json", '{"io": {"home": "a", "home": "b"}}', "io.home is set twice"),
        ("p.yaml", "engines: {a: {numiter: 1}}\nengines: {b: {}}", "engines is set twice"),
        ("p.yaml", "io.rfile: a\nio: {rfile: b}", "io.rfile is set twice"),
        ("p.yaml", "engines: {1: {name: DM}}", "engines.1 is not text"),
        ("p.yaml", "run: !!python/name:builtins.len", "python/name"),
        ("p.json", '{"scans": {"é": {"name": "Full", "data": {"name": "PtyScan"}}}}', "ASCII"),
    ],
)
def test_a_wrong_file_gets_one_line(ptypy, lorepie, name, text, words):
    if text is not None:
        Path(name).write_text(text, "utf-8")
    done = lorepie("ptypy", name)
    assert done.status == 2 and words in done.err and done.err.count("\n") == 1


@pytest.mark.parametrize(("module", "words"), [("ptypy", "not installed"), ("yaml", "pip install")])
def test_a_missing_package_is_named(ptypy, lorepie, monkeypatch, module, words):
    monkeypatch.setitem(sys.modules, module, None)
    done = lorepie("ptypy", saved_as("p.yaml", {}))
    assert done.status == 2 and words in done.err
    assert "--output-folder" in lorepie("ptypy", "--help").out


@pytest.mark.parametrize("encoding", ["utf-16", "utf-8-sig", "cp1252"])
def test_yaml_as_people_write_it(ptypy, tmp_path, encoding):
    from ptypy_lorepie.plugin.command_line import run_ptypy

    text = """
        run: 24e1  # 5 µm, Größe
        io: {home: there}
        io.rformat: dls
        scans:
          s: {name: Full, data: {name: PtyScan, psize: 1e-4, center: !!python/tuple [3, 4]}}
        engines:
          a: &first {name: LoRePIE, numiter: 1e2, object_step: 3e-2, alpha: 1.0E3}
          b: {<<: *first, numiter: 7}
          c: {name: AdaptiveLoRePIE, tilt: [8e-3, -.6e-2], numiter: 5, numiter: 5}
    """
    (tmp_path / "p.yml").write_text(text, encoding)
    with pytest.warns(UserWarning, match="engines.c.numiter is set twice"):
        p = run_ptypy(["-f", str(tmp_path / "p.yml"), "-l", "1"]).p
    first = {"name": "LoRePIE", "numiter": 100, "object_step": 0.03, "alpha": 1000.0}
    assert (p.engines.a, p.engines.b) == (first, first | {"numiter": 7})
    assert p.engines.c.tilt == [0.008, -0.006]
    assert (p.run, p.io.home, p.io.rformat) == ("24e1", "there", "dls")
    assert (p.scans.s.data.psize, p.scans.s.data.center) == (1e-4, (3, 4))


def test_an_earlier_result_is_replaced_only_on_request(lorepie, tree):
    tree["engines"]["f"] = {"name": "ML", "numiter": 1}
    Path("out.ptyr").write_text("earlier")
    refused = lorepie("ptypy", saved_as("p.json", tree))
    assert refused.status == 2 and "--overwrite" in refused.err and not refused.out
    with Destination.at("out.ptyr").locked():
        assert "Another run" in lorepie("ptypy", "p.json", "--overwrite").err
    assert Path("out.ptyr").read_text() == "earlier"
    done = lorepie("ptypy", "--overwrite", "p.json")
    assert "rotation -30" in done.out and done.out.count("Wrote") == 1
    assert len(load_result("out.ptyr").errors) == 3
    assert sorted(path.name for path in Path().iterdir()) == ["out.ptyr", "p.json"]


@pytest.fixture
def in_each_sweep(ptypy, monkeypatch):
    """Have something happen while our engine works."""
    engine = ptypy.engines.by_name("LoRePIE")
    sweep = engine.sweep

    def arrange(event):
        monkeypatch.setattr(engine, "sweep", lambda *given: (event(), sweep(*given))[1])

    return arrange


def test_files_that_turn_up_are_kept(lorepie, tree, in_each_sweep):
    tree["io"] |= {"rfile": "50%%.ptyr", "autosave": {"interval": 1, "rfile": "dump.ptyr"}}
    Path("dump.ptyr").write_text("earlier")
    in_each_sweep(lambda: Path("50%.ptyr").write_text("rival"))
    with pytest.warns(UserWarning, match="result is in .*50%-2.ptyr"):
        assert lorepie("ptypy", saved_as("p.json", tree)).status == 0
    assert (Path("dump.ptyr").read_text(), Path("50%.ptyr").read_text()) == ("earlier", "rival")
    assert [len(load_result(name).errors) for name in ("dump-2.ptyr", "50%-2.ptyr")] == [1, 2]


@pytest.mark.parametrize("name", ["SIGUSR1", "SIGTERM", "SIGINT", "SIGHUP"])
def test_a_stopped_run_is_saved_and_a_finished_one_is_not_stopped(
    lorepie, tree, in_each_sweep, name
):
    number = getattr(signal, name, None) or pytest.skip(f"there is no {name}")
    in_each_sweep(lambda: signal.raise_signal(number))
    stopped = lorepie("ptypy", saved_as("p.json", tree))
    assert stopped.status == 128 + number and "out_stopped.ptyr" in stopped.err
    tree["engines"]["e"]["numiter"] = 1
    assert lorepie("ptypy", saved_as("p.json", tree)).status == 0
    assert np.array_equal(load_result("out_stopped.ptyr").obj, load_result("out.ptyr").obj)


class Touches:
    """Leaves an empty file in the test's folder if it is unpickled."""

    def __reduce__(self):
        return Path.touch, (Path("touched").absolute(),)


def test_a_colleagues_result_runs_nothing(lorepie, tree):
    from ptypy_lorepie.plugin.parameter_file import inherited

    def spoil(name, tag):
        with h5py.File("out.ptyr", "a") as file:
            file[name] = np.bytes_(pickle.dumps(Touches(), 0))
            file[name].attrs["type"] = tag

    def loaded(**document):
        return lorepie("ptypy", saved_as("p.json", document), "-l", "2")

    assert lorepie("ptypy", saved_as("p.json", tree)).status == 0
    assert not {"ipython_kernel", "interaction"} & {*(base := inherited("out.ptyr")), *base.io}
    spoil("content/runtime/note", "pickle")
    assert loaded(base_file="out.ptyr").status == 0
    spoil("content/probe/SsG00/note", "record_array")
    tree["scans"]["s"]["illumination"] = {"model": "recon", "recon": {"rfile": "out.ptyr"}}
    assert "pickle" in loaded(**tree).err
    spoil("content/pars/note", "pickle")
    assert "pickle" in loaded(base_file="out.ptyr").err
    assert not Path("touched").exists()


def test_on_two_ranks(python, tree, tmp_path):
    tree["engines"]["e"] = {"name": "AdaptiveLoRePIE", "numiter": 2, "alpha": 0.5}
    process = python("-m", "ptypy_lorepie", "ptypy", saved_as(tmp_path / "p.json", tree), ranks=2)
    out, err = process.communicate(timeout=200)
    assert process.returncode == 0 and out.count("Wrote") == 1, err
    assert err.count("Warning: AdaptiveLoRePIE does not use alpha.") == 1
    assert load_result(tmp_path / "out.ptyr").positions.shape == (64, 2)
