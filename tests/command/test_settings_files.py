import re
import shutil
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ptypy_lorepie import InputError, load_result
from ptypy_lorepie.cli.entry import build_parser
from ptypy_lorepie.cli.options import settings_from
from ptypy_lorepie.settings import Settings
from ptypy_lorepie.settings.toml import read_settings, settings_text, tomllib

PLAIN = 'energy = "300keV"\nsemiangle = "1.03mrad"\ndetector_pixel = "16urad"\ntranspose = true\n'


def written(tmp_path, content):
    path = tmp_path / "réglages du jour.toml"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


@pytest.mark.parametrize(
    "content",
    [
        PLAIN.encode("utf-8-sig"),
        PLAIN.replace("\n", "\r\n\r\n").encode("utf-16"),
        PLAIN.replace("urad", "µrad").encode("cp1252"),
        PLAIN.upper(),
        PLAIN.replace("true", "True"),
        PLAIN.replace("true", "yes  # checked"),
        PLAIN.replace("detector_pixel", "Detector-Pixel"),
        PLAIN.replace("detector_pixel", "detector pixel"),
        PLAIN.replace('"', ""),
        PLAIN.replace('"300keV"', "“300 keV”"),
        PLAIN.replace("1.03", "1,03"),
        PLAIN.replace(" =", ":"),
        f"Grid 4, Tuesday\n\n{PLAIN}",
        f"[Geometry]\n{PLAIN}",
    ],
)
def test_files_as_people_save_them(tmp_path, content):
    settings = Settings.from_user(**read_settings(written(tmp_path, content)))
    found = (
        settings.geometry.energy_ev,
        settings.geometry.semiangle,
        settings.geometry.detector_pixel,
        settings.geometry.transpose,
    )
    assert found == (300e3, pytest.approx(1.03e-3), pytest.approx(16e-6), True)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('defokus = "1um"', "no setting 'defokus'. Did you mean 'defocus'"),
        ("energy = 300", "has no unit"),
        ("bin = 2\nBIN = 4", "set twice"),
        ("bin = 2\nbin = 4", "set twice.*line 2"),
        ('step = "3,125nm"', "ambiguous"),
        ("bin 2\nevery = 3", "line 1"),
        ("Energy (keV): 300\nevery = 3", "line 1"),
        ("every = 3\nbin =\n", "line 2"),
        ("mask = 3", "mask 3"),
        ("[a]\nbin = 2\n[b]\nbin = 4", "set twice, on line 2 and line 4"),
        ('# step = 1\nobject_step = 1\n"step" = 3', "line 3: step '3' has no unit"),
        ("seed = 1\ngeometry = {bin = 2, energy = 3}", "line 2: energy '3' has no unit"),
    ],
)
def test_faults_name_the_file_and_the_cause(tmp_path, content, message):
    with pytest.raises(InputError, match=f"réglages du jour.toml.*{message}"):
        read_settings(written(tmp_path, content))


def test_a_clear_decimal_comma_settles_an_unclear_one(tmp_path):
    found = read_settings(written(tmp_path, 'step = "3,125nm"\ndefocus = "13,3um"'))
    assert found == {"step": "3.125nm", "defocus": "13.3um"}


def test_paths_are_taken_from_the_files_folder(tmp_path):
    content = 'data = "raw\\new\\tilt 3.h5"\nmask = "../masque é.npy"'
    found = read_settings(written(tmp_path, content))
    assert found == {"data": tmp_path / "raw/new/tilt 3.h5", "mask": tmp_path / "../masque é.npy"}


def test_flags_win_and_the_saved_file_repeats_the_run_after_a_move(lorepie, scan, tmp_path):
    folder = tmp_path / "données de l'été"
    folder.mkdir()
    shutil.copy(scan.path, folder / "grille n°1.npy")
    np.save(folder / "mask.npy", np.arange(32 * 32).reshape(32, 32) != 5)
    lines = [line for line in scan.toml.splitlines() if not line.startswith("detector_pixel")]
    extra = ['data = "grille n°1.npy"', 'mask = "mask.npy"', "seed = 5", "serpentine = true"]
    (folder / "in.toml").write_text("\n".join(lines + extra), encoding="utf-8")

    flags = ["--seed", 7, "--no-serpentine", "--save-settings", folder / "out.toml"]
    ran = lorepie("reconstruct", "--settings", folder / "in.toml", "-o", "première.ptyr", *flags)
    assert ran.status == 0, ran.err
    first = load_result("première.ptyr")
    assert (first.settings["seed"], first.settings["serpentine"]) == (7, False)
    assert first.origins["detector_pixel"] == "measured"

    moved = folder.rename(tmp_path / "moved") / "out.toml"
    assert "# detector_pixel = " in moved.read_text(encoding="utf-8")
    assert lorepie("reconstruct", "--settings", moved, "-o", "again.ptyr").status == 0
    assert np.array_equal(load_result("again.ptyr").obj, first.obj)


def test_another_method_leaves_the_files_tuning_behind(tmp_path, capsys):
    path = written(tmp_path, 'method = "lorepie"\nkeep_phase = 0.1\nobject_step = 0.5\nbin = 2')

    def with_method(method):
        args = build_parser().parse_args(["reconstruct", f"--settings={path}", "--method", method])
        return settings_from(args).for_method()

    assert with_method("LoRePIE").object_step == 0.5
    assert (with_method("epie").object_step, with_method("adaptive").bin) == ("auto", 2)
    assert "(object_step, keep_phase) is not used for epie" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("line", "nearest"),
    [
        ("Scan rotation: 30 deg", "rotation"),
        ("defocuss: 20 um", "defocus"),
        ("Beam energy (keV) = 300", "energy"),
        ("Scan rotation 30 deg", "rotation"),
        ("the rotaton is 30 degrees", "rotation"),
        ("rotation;30deg", "rotation"),
        ("--rotation 30deg", "rotation"),
        ("scan shape 64 x 64", "scan_shape"),
        ("tranpose", "transpose"),
        ("maks: my mask.npy", "mask"),
        ('{"energy": "300keV"}', "energy"),
        ("Voltage: 300 kV", ""),
        ("Microscope: 300 kV", ""),
        ("Algorithm: epie", ""),
        ("Flip: yes", ""),
        ("Convergence: about 1 mrad", ""),
    ],
)
@pytest.mark.parametrize("above", ["", "Grid 4, Tuesday\n\n", "seed = 1\n"])
def test_a_mistyped_setting_is_named_wherever_it_stands(tmp_path, line, nearest, above):
    """Where release 0.1.0 took it for a title it gets a warning, and elsewhere it is refused."""
    number, said = above.count("\n") + 1, []
    path = written(tmp_path, f"{above}{line}\nbin = 2")
    if "=" in above + line or line.startswith("-"):
        with pytest.raises(InputError) as refusal:
            read_settings(path)
        said.append(str(refusal.value))
    else:
        assert read_settings(path, said.append) == {"bin": 2}
    hint = f"mean '{nearest}'" if nearest else ""
    assert re.search(f"line {number}: .*{hint}", said[-1])


@pytest.mark.parametrize(
    "title",
    [
        "Exported on 2024-03-01 12:30",
        "Date: 01/02/2024",
        "Rotavirus data 2024",
        "Energy series of 3 March",
        "==== Settings ====",
        "Settings for scan 3:",
        "Scan 12",
        "Detector: Merlin",
        "Dose: 10 e/A2",
        "Energy filter: off",
        "Gain: high",
        "Tilt: slight",
        "Region 3",
        "Rotavirus at 300 keV",
    ],
)
def test_titles_pass_and_are_named(tmp_path, title):
    warnings = []
    path = written(tmp_path, f"; rotation: 3deg\n{title}\nbin = 2")
    assert read_settings(path, warnings.append) == {"bin": 2}
    assert [f"line 2: took '{title}'" in warning for warning in warnings] == [True]


@pytest.mark.parametrize("line", ["thickness: 20 nm", "gain: flat.npy", "Half sets: yes"])
def test_a_setting_with_a_colon_is_no_title(tmp_path, line):
    assert len(read_settings(written(tmp_path, f"{line}\nbin = 2"))) == 2


def test_a_file_of_titles_alone_is_the_wrong_file(tmp_path):
    warnings = []
    with pytest.raises(InputError, match="holds no setting"):
        read_settings(written(tmp_path, "y (nm),x (nm)\n0.0,0.0\n0.0,3.1\n"), warnings.append)
    assert not warnings
    assert read_settings(written(tmp_path, "# nothing yet\n")) == {}


@pytest.mark.skipif(sys.platform != "linux", reason="other systems forbid these names")
@pytest.mark.parametrize(
    "name", ["a\tb", "caf\udce9", "a\\xe9", "a\x7f\ufeff\r\n", '"a" #=', "~root/a", " a ", "📷µ"]
)
def test_saved_settings_are_toml_and_find_any_file_again(tmp_path, name):
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).touch()
    given = {"data": tmp_path / name, "mask": tmp_path / f"{name}:mask"}
    text = settings_text(given, {}, tmp_path)
    assert tomllib.loads(text).keys() == given.keys()
    assert read_settings(written(tmp_path, text)) == given


@given(
    key=st.sampled_from(["rotation", "defocus", "semiangle", "thickness", "step", "cs"]),
    place=st.integers(0, 8),
    typo=st.sampled_from(["", "x", " ", "ee"]),
    words=st.sampled_from(["{}", "Scan {}", "{} of the probe", "{} (set)"]),
    sign=st.sampled_from([":", ": ", " = ", "\t:\t"]),
    value=st.sampled_from(["30 deg", '"2 um"', "-1,5nm", "12", "auto"]),
)
def test_no_name_with_a_value_is_dropped(tmp_path_factory, key, place, typo, words, sign, value):
    line = words.format(key[:place] + typo + key[place + 1 :]) + sign + value
    path, warnings = written(tmp_path_factory.mktemp("toml"), f"{line}\nbin = 2"), []
    try:
        found = read_settings(path, warnings.append)
    except InputError as error:
        assert "line 1" in str(error)
    else:
        assert set(found) == {key, "bin"} or "line 1" in warnings[0]


@pytest.mark.parametrize(
    "line",
    [
        'energy = "300,000 eV"',
        "energy: 300.000 eV",
        "energy = 8,048 eV",
        "defocus = 13,000 nm",
        "defocus = 13.300 nm",
        "iterations = 2.000",
        "iterations = 2,000",
    ],
)
def test_decimal_commas_do_not_settle_what_may_be_thousands(tmp_path, line):
    with pytest.raises(InputError, match=r"line 2: .* is ambiguous"):
        read_settings(written(tmp_path, f'step = "3,12nm"\n{line}'))


def test_only_a_number_shows_a_decimal_comma(tmp_path):
    with pytest.raises(InputError, match=r"Write 1\.034mrad or 1034mrad"):
        read_settings(written(tmp_path, "scan_shape = 64,64\nsemiangle = 1,034mrad"))
    warnings = []
    text = "scan_shape = 128,128\nsemiangle = 1,034mrad\nkeep_phase = 0,05"
    found = read_settings(written(tmp_path, text), warnings.append)
    assert found == {"scan_shape": "128,128", "semiangle": "1.034mrad", "keep_phase": "0.05"}
    assert len(warnings) == 1 and "line 2: took the comma in 1,034mrad" in warnings[0]


def test_commas_between_values_stay(tmp_path):
    lists = {"step": "3nm,4nm", "region": "0:100,100:200", "descan": "2,0,0,1"}
    text = "".join(f"{key} = {value}\n" for key, value in lists.items()) + "defocus = 1,5um"
    assert read_settings(written(tmp_path, text)) == lists | {"defocus": "1.5um"}


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ('dataset = """\n  a: \\\n  b"""', {"dataset": "  a: b"}),
        ("['a = b: c']\nbin = 0x2", {"bin": 2}),
        ("[[scan]]\nbin = 2", {"bin": 2}),
    ],
)
def test_valid_toml_is_read_as_toml(tmp_path, text, expected):
    assert read_settings(written(tmp_path, text)) == expected


def test_a_file_whose_name_has_a_tab_is_no_windows_path(tmp_path):
    (tmp_path / "grid\t4.npy").touch()
    found = read_settings(written(tmp_path, 'data = "grid\\t4.npy"'))
    assert found == {"data": tmp_path / "grid\t4.npy"}


def test_toml_over_several_lines(tmp_path):
    text = 'geometry = {energy = "3keV"}\ndata.descan = [\n  1.5, 2,  # slow\n  3, 4,\n]\nbin: 2'
    found = read_settings(written(tmp_path, text))
    assert found == {"energy": "3keV", "descan": [1.5, 2, 3, 4], "bin": 2}
    with pytest.raises(InputError, match="line 2: This is not valid TOML"):
        read_settings(written(tmp_path, text.replace("]", "")))
