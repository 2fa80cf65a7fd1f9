"""Whole studies, on one tiny simulated scan."""

import json
import re
import shlex
import shutil
from html.parser import HTMLParser

import numpy as np
import pytest
from scipy import ndimage
from tables import table

from ptypy_lorepie import InputError, load_result, metrics, reconstruct, run_study, simulate
from ptypy_lorepie.cleaning.loading import Converter
from ptypy_lorepie.cli import main
from ptypy_lorepie.preparation import probe
from ptypy_lorepie.solver import trial
from ptypy_lorepie.solver.pie import Pie
from ptypy_lorepie.study import store

METHODS = ["epie", "epie_blur", "lorepie"]
QUICK = {"methods": ["epie"], "tune": False, "iterations": 3, "factors": [2], "workers": 1}


@pytest.fixture(scope="module")
def scan():
    return simulate(frame_size=32, scan_shape=(25, 25), rotation="20deg", transpose=True)


@pytest.fixture(scope="module")
def study(scan, tmp_path_factory):
    return run_study(
        scan,
        output=tmp_path_factory.mktemp("study"),
        factors=[2, 4],
        methods=METHODS,
        iterations=4,
        ablate="all",
        ablation_factors=[4],
        workers=2,
        progress=False,
    )


@pytest.fixture
def no_figures(monkeypatch):
    """Drawing is most of a tiny study's time."""
    monkeypatch.setattr("ptypy_lorepie.study.publish.render", lambda figure, kind: b"")


def made_and_reused(capsys):
    counts = re.search(r"Made (\d+) runs?, and reused (\d+)", capsys.readouterr().out)
    return int(counts[1]), int(counts[2])


def test_results_have_one_row_for_each_method_and_factor(study):
    rows = table(study.folder / "results.csv")
    assert [(row["factor"], row["method"]) for row in rows] == [
        (factor, method) for factor in "24" for method in METHODS
    ]
    assert float(rows[0]["overlap"]) == pytest.approx(0.71, abs=0.005)
    assert float(rows[-1]["overlap"]) == pytest.approx(0.43, abs=0.005)
    assert float(rows[0]["fluence"]) == pytest.approx(22.8 / 4, rel=0.05)
    for row in rows:
        assert all(
            float(row[name]) > 0 for name in ("ssim", "psnr_db", "nrmse_db", "frc", "seconds")
        )
    assert float(rows[0]["frc"]) > float(rows[3]["frc"])


def test_every_method_has_the_same_effort_and_shows_its_best(study):
    trials = table(study.folder / "trials.csv")
    for best in study.rows:
        own = [
            t for t in trials if (t["method"], int(t["factor"])) == (best["method"], best["factor"])
        ]
        assert [row["iterations"] for row in own] == list("1234") * 10
        highest = max(float(row["validation"]) for row in own)
        assert best["validation"] == pytest.approx(highest, 1e-5)


def test_the_printed_settings_repeat_each_run(study, scan, tmp_path):
    np.save(tmp_path / "scan.npy", scan.frames)
    geometry = [
        f"--{k.replace('_', '-')}={v}" for k, v in scan.settings.items() if k != "transpose"
    ]
    page = (study.folder / "report.html").read_text()
    flags = shlex.split(re.search(r"<pre>(.*?)</pre>", page)[1], comments=True)
    command = ["reconstruct", str(tmp_path / "scan.npy"), "-o", str(tmp_path / "out.ptyr")]
    assert main([*command, *geometry, "--transpose", "--workers=1", *flags]) == 0
    result = load_result(tmp_path / "out.ptyr")
    result.obj[:] = ndimage.gaussian_filter(result.obj, study.best.get("blur_px", 0))
    assert len(result.positions) == study.best["frames"]
    assert metrics.compare(scan, result).frc == pytest.approx(study.best["frc"], abs=0.08)


def test_the_answer_is_the_largest_factor_that_keeps_the_quality(study, scan, tmp_path, no_figures):
    shutil.copytree(study.folder, tmp_path, dirs_exist_ok=True)
    at_two, at_four = (max(r["validation"] for r in study.rows if r["factor"] == n) for n in (2, 4))
    same = {"output": tmp_path, "factors": [2, 4], "methods": METHODS, "iterations": 4}
    for quality, factor in ((at_four - 1e-3, 4), (at_four + 1e-3, 2), (at_two + 1e-3, None)):
        found = run_study(scan, quality=quality, **same)
        assert (found.best or {}).get("factor") == factor
        assert found.answer.startswith(f"Factor {factor}" if factor else "No factor")
    assert not list(tmp_path.glob("**/fractions.*")) + list(tmp_path.glob("ablations.csv"))


def test_the_ablations_cover_their_grids(study):
    def rows(name):
        return [row for row in study.ablations if row["ablation"] == name]

    cells = {(row["keep_amplitude"], row["keep_phase"]): row["ssim"] for row in rows("fractions")}
    assert len(cells) == 121
    steps = {(r["method"], r["object_step"], r["probe_step"]): r["ssim"] for r in rows("steps")}
    assert cells[1.0, 1.0] == pytest.approx(steps["epie", 0.1, 0.01], abs=1e-4)
    assert cells[0.05, 0.05] == steps["lorepie", 0.1, 0.01] != cells[1.0, 1.0]
    assert len({row["ssim"] for row in rows("basis") if row["keep_phase"] == 0.2}) == 3
    assert max(row["iterations"] for row in rows("iterations")) == 8
    errors = [
        row["error_about_mean"] for row in rows("approximation") if row["phase_basis"] == "dct"
    ]
    assert errors == sorted(errors, reverse=True)
    assert errors[-1] < 0.1 < errors[0] <= 1 + 1e-9
    assert len(table(study.folder / "ablations.csv")) == len(study.ablations)


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.text = set(), [], []
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        if "body" in self.tags and data.strip():
            self.text.append(data)


def test_the_report_stands_alone_and_opens_with_the_answer(study):
    page = Page(study.folder / "report.html")
    assert page.text[1] == study.answer
    assert len(page.links) == 8
    assert all(link.startswith("data:image/png;base64,iVBOR") for link in page.links)
    for kind, magic in (("png", b"\x89PNG"), ("pdf", b"%PDF")):
        files = list((study.folder / "figures").glob(f"*.{kind}"))
        assert [path.read_bytes()[:4] for path in files] == [magic] * 8


def test_only_unchanged_runs_are_reused(scan, tmp_path, capsys, monkeypatch, no_figures):
    def again(data=scan, **changes):
        rows = run_study(data, output=tmp_path, **QUICK | changes).rows
        return made_and_reused(capsys), rows

    counts, first = again()
    assert counts == (1, 0)
    assert again(workers=2) == ((0, 1), first)
    assert again(factors=[2, 5])[0] == (1, 1)
    for change in ({"seed": 1}, {"probe_step": 0}, {"defocus": "3um"}, {"subsampling": "random"}):
        counts, rows = again(**change)
        assert counts == (1, 0)
        assert rows[0]["ssim"] != first[0]["ssim"]
    other = simulate(frame_size=32, scan_shape=(25, 25), rotation="20deg", transpose=True)
    other.frames[2, 2, 16, 16] += 1
    assert again(other)[0] == (1, 0)
    for path in (tmp_path / "runs").iterdir():
        path.write_bytes(path.read_bytes()[:200])
    counts, rows = again()
    assert (counts, rows[0]["ssim"]) == ((1, 0), first[0]["ssim"])


def test_runs_outlive_an_upgrade_but_not_a_change_within_a_version(
    scan, tmp_path, capsys, monkeypatch, no_figures
):
    def again():
        run_study(scan, output=tmp_path, **QUICK)
        return capsys.readouterr().out

    assert "Made 1 run," in again()
    monkeypatch.setattr(store, "_code_digest", lambda: "edited")
    assert "Made 1 stored run again" in again()
    version = store.__version__
    monkeypatch.setattr(store, "__version__", "99")
    made = probe.probe_from_frames
    monkeypatch.setattr(probe, "probe_from_frames", lambda mean, *more: made(mean + 1, *more))
    said = again()
    assert "Made 0 runs" in said
    assert f"Stored runs of version {version}" in said


def test_runs_outlive_a_change_of_the_cleaning_but_not_of_the_inputs(
    scan, tmp_path, capsys, monkeypatch, no_figures
):
    mask, path = np.ones((32, 32), bool), tmp_path / "mask.npy"
    np.save(path, mask)
    told = {name: scan.settings[name] for name in ("energy", "semiangle", "step", "rotation")}
    how = QUICK | told | {"reference": "independent", "reference_iterations": 2, "mask": path}

    def again(frames=scan.frames):
        rows = run_study(frames, output=tmp_path / "study", metric="correlation", **how).rows
        return made_and_reused(capsys), rows[0]["correlation"]

    _, first = again()
    convert = Converter.convert
    monkeypatch.setattr(Converter, "convert", lambda *arguments: convert(*arguments) + 1)
    for version in ("98", "98", "99"):
        monkeypatch.setattr(store, "__version__", version)
        assert again() == ((0, 1), first)
    one_more_count = scan.frames.copy()
    one_more_count[2, 2, 16, 16] += 1
    assert again(one_more_count)[0] == (1, 0)
    mask[0, 0] = False
    np.save(path, mask)
    assert again()[0] == (1, 0)


@pytest.mark.parametrize("kind", ["uniform", "random", "linehop"])
def test_no_run_sees_a_held_out_frame(scan, tmp_path, monkeypatch, no_figures, kind):
    fitted, judged = [], []
    sweep, validate = Pie.sweep, trial.frame_sums

    def places(scans):
        return frozenset(map(tuple, np.round(5 * scans[0].centres_px + 1e-4)))

    def spied_sweep(method, scans, *more):
        fitted.append(places(scans))
        return sweep(method, scans, *more)

    def spied_validate(scan, *more):
        judged.append(places([scan]))
        return validate(scan, *more)

    monkeypatch.setattr(Pie, "sweep", spied_sweep)
    monkeypatch.setattr(trial, "frame_sums", spied_validate)
    how = QUICK | {"factors": [1, 2, 7], "subsampling": kind, "iterations": 1}
    rows = run_study(scan, output=tmp_path, **how).rows
    (held_out,) = set(judged)
    assert len(judged) == 3 and len(held_out) == 75
    assert not held_out & frozenset().union(*fitted)
    assert {row["frames"] for row in rows} == set(map(len, fitted))
    assert rows[0]["frames"] == 625 - 75


def test_validation_ranks_the_methods_as_the_truth_does(tmp_path, no_figures):
    scan = simulate(frame_size=32, scan_shape=(31, 31), fluence="100e/A2", seed=2)
    how = {"factors": [4], "tune": False, "iterations": 20, "workers": 1}
    found = run_study(scan, output=tmp_path, methods=["epie", "epie_blur", "adaptive"], **how)
    ranked = sorted(found.rows, key=lambda row: row["correlation"])
    assert ranked == sorted(found.rows, key=lambda row: row["validation"])
    assert found.best["method"] == "adaptive"
    lead = ranked[-1]["validation"] - ranked[-2]["validation"]
    assert found.best["lead"] == pytest.approx(lead) and ranked[-2]["lead"] == pytest.approx(-lead)
    assert 0 < found.best["lead_error"] < min(lead / 2, found.best["validation_error"])


def test_shuffled_frames_predict_nothing(scan, tmp_path, capsys, no_figures):
    frames = np.random.default_rng(0).permutation(scan.frames.reshape(-1, 32, 32))
    how = QUICK | {"reference": "independent", "reference_iterations": 1}
    run_study(frames.reshape(scan.frames.shape), output=tmp_path, **scan.settings, **how)
    assert "better than an empty field" in capsys.readouterr().err


def test_a_new_study_with_only_a_quality_goes_by_correlation(scan, tmp_path, no_figures):
    found = run_study(scan, output=tmp_path, quality=0.5, **QUICK)
    assert "correlation with the reference at 0.5" in found.answer
    assert found.best["factor"] == 2 and "validation" not in found.best


def test_a_scan_too_small_to_validate(tmp_path, capsys, no_figures):
    small = simulate(frame_size=32, scan_shape=(5, 5), step="3nm")
    how = QUICK | {"output": tmp_path, "factors": [1]}
    assert "correlation" in run_study(small, **how).answer
    assert "too few frames" in capsys.readouterr().out
    with pytest.raises(InputError, match="Use --metric correlation"):
        run_study(small, metric="validation", **how)


def test_a_file_is_a_reference_and_its_name_stays_text(scan, tmp_path, no_figures):
    own = {"method": "epie", "iterations": 3, "every": 2, "workers": 1, "progress": False}
    own |= {"object_step": 0.1, "probe_step": 0.01}
    reference = tmp_path / "<b>$x$.ptyr"
    reconstruct(scan.frames, **scan.settings, **own).save(reference)
    data = tmp_path / "<script>é.npy"
    np.save(data, scan.frames)
    found = run_study(data, output=tmp_path / "a", reference=reference, **scan.settings, **QUICK)
    assert found.rows[0]["ssim"] > 0.98
    assert "resolution_nm" not in found.rows[0]
    page = Page(tmp_path / "a" / "report.html")
    assert not page.tags & {"script", "b"}
    assert data.name in page.text[0]


def test_an_independent_reference_shares_no_frame(scan, tmp_path, no_figures):
    how = QUICK | {"factors": [2, 3], "reference": "independent", "reference_iterations": 5}
    found = run_study(scan, output=tmp_path, **how)
    slow, fast = np.indices((25, 25)).reshape(2, -1)
    unused = (slow % 2 + fast % 2 > 0) & (slow % 3 + fast % 3 > 0)
    positions = load_result(tmp_path / "reference.ptyr").positions
    np.testing.assert_allclose(positions, scan.positions[unused], atol=1e-15)
    assert found.rows[0]["correlation"] > 0.5
    assert found.rows[0]["resolution_nm"] > 2 * 0.465
    assert "It lacks slow variation" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_ssim_is_measured_against_a_blank_image(scan, tmp_path, capsys, no_figures):
    found = run_study(scan, output=tmp_path, metric="ssim", **QUICK)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    blank = float(re.search(r"grey image has an SSIM of (0\.\d+)", page)[1])
    truth, _, mask = metrics.align(scan, scan)
    phase = np.angle(truth) - np.angle(truth)[mask].min()
    assert blank == pytest.approx(
        metrics.ssim(phase, 0 * phase + phase[mask].mean(), mask=mask), abs=0.1
    )
    quality = float(re.search(r"at (0\.\d+) or more", found.answer)[1])
    assert quality == pytest.approx(0.1 * blank + 0.9 * found.rows[0]["ssim"], abs=2e-3)
    run_study(scan, output=tmp_path, metric="ssim", quality=blank / 2, **QUICK)
    assert "A blank image has" in capsys.readouterr().err


def test_the_adaptive_row_is_its_plain_run(scan, tmp_path, no_figures):
    (row,) = run_study(scan, output=tmp_path, methods="adaptive", factors=[2], workers=1).rows
    plain = reconstruct(scan.frames, every=2, workers=1, progress=False, **scan.settings)
    assert row["iterations"] == pytest.approx(len(plain.errors), abs=5)
    assert row["correlation"] == pytest.approx(metrics.compare(scan, plain).correlation, abs=0.05)
    assert len(table(tmp_path / "trials.csv")) == 1


def test_divergence_is_reported_and_not_scored(scan, tmp_path):
    with pytest.raises(ArithmeticError, match="Every run diverged"):
        run_study(scan, output=tmp_path, object_step=1e30, **QUICK)
    assert not (tmp_path / "results.csv").exists()


def test_a_newer_or_foreign_folder_is_left_alone(scan, tmp_path):
    (tmp_path / "results.csv").write_text("mine")
    with pytest.raises(InputError, match="no study wrote"):
        run_study(scan, output=tmp_path, **QUICK)
    with pytest.raises(InputError, match="is a file"):
        run_study(scan, output=tmp_path / "results.csv", **QUICK)
    (tmp_path / "study.json").write_text(json.dumps({"format_version": 3}))
    with pytest.raises(InputError, match="format version 3"):
        run_study(scan, output=tmp_path, **QUICK)
    assert (tmp_path / "results.csv").read_text() == "mine"


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"factors": [0]}, "1 or more"),
        ({"factors": [30]}, "Factor 30 leaves 1 of the 625"),
        ({"factors": [1, 2], "reference": "independent"}, "Leave out factor 1"),
        ({"reference": "missing.ptyr"}, "neither"),
        ({"reference_iterations": 5}, "no effect"),
        ({"ablate": ["fraction"]}, "Did you mean 'fractions'"),
        ({"ablate": ["steps"], "ablation_factors": [3]}, "not among"),
        ({"method": "epie"}, "Use methods"),
        ({"factor": 3}, "Did you mean 'factors'"),
        ({"phase_basis": "bior2.2"}, "orthogonal"),
        ({"quality": 2}, "fraction"),
    ],
)
def test_bad_requests_write_nothing(scan, tmp_path, keywords, words):
    with pytest.raises(InputError, match=words):
        run_study(scan, output=tmp_path / "out", **QUICK | keywords)
    assert not (tmp_path / "out").exists()
