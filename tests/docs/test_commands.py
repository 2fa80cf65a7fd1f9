"""The README, the tutorial and the guides, followed block by block in an empty folder.

A `sh` or `python` block is run. A `text` block quotes the output of the block before it: its lines
must come in that order, with any numbers, and with anything in place of `...`. A comment on the
line above a block changes that. `<!-- file: NAME -->` saves the block, and `<!-- not run -->` only
checks its flags.
"""

import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile

from ptypy_lorepie import load_result, metrics, simulate
from ptypy_lorepie.cli import main
from ptypy_lorepie.cli.entry import build_parser
from ptypy_lorepie.cli.parser import with_units_attached

ROOT = Path(__file__).parents[2]
PAGES = ["README.md", "docs/index.md", "docs/tutorial.md"]
PAGES += [f"docs/guide-{name}.md" for name in ("thick", "ptypy", "batch", "cluster")]
BLOCK = re.compile(r"^(?:<!-- ([^\n]*) -->\n)?```(\w+)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
NUMBER = r"\d+(?:[.,]\d+)*(?:e-?\d+)?"
INSTALL = "python3 -m venv"


def blocks(page, language=None):
    """(mark, language, text) of each."""
    found = BLOCK.findall((ROOT / page).read_text(encoding="utf-8"))
    return [block for block in found if language in (None, block[1])]


def is_quoted_from(output, quotation):
    def pattern(line):
        parts = (re.split(NUMBER, part.strip()) for part in line.split("..."))
        return ".*?".join(NUMBER.join(map(re.escape, part)) for part in parts)

    return bool(re.search(r"[\s\S]*?".join(map(pattern, quotation.splitlines())), output))


@pytest.fixture
def follow(tmp_path, monkeypatch, capfd, request):
    """Follow a page, or its blocks in one language, and return the variables of its Python."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(os, "environ", os.environ.copy())

    def command(program, *words):
        if program == "mpiexec":
            ranks, (name, *rest) = words[:2], words[2:]
            assert name == "lorepie"
            launcher = request.getfixturevalue("mpiexec"), *ranks
            here = os.environ | {"PYTHONPATH": str(ROOT)}
            line = [*launcher, sys.executable, "-m", "ptypy_lorepie", *rest]
            subprocess.run(line, env=here, stdin=subprocess.DEVNULL, check=True, timeout=400)
        else:
            # One worker is the cheapest, and gives the same result on any number of cores.
            workers = [] if words[0] == "ptypy" else ["--workers=1"]
            assert program == "lorepie" and main([*words, *workers]) == 0

    def page(name, only=None):
        variables, output = {}, ""
        for mark, language, text in blocks(name, only):
            if mark.startswith("file: "):
                Path(mark.removeprefix("file: ")).write_text(text, encoding="utf-8")
            elif language == "text":
                assert is_quoted_from(output, text), f"{text}\nis not in\n{output}"
            elif mark != "not run" and language != "diff" and not text.startswith(INSTALL):
                if language == "python":
                    exec(text, variables)
                else:
                    for line in text.splitlines():
                        command(*shlex.split(line))
                output = capfd.readouterr().out
        return variables

    # Warnings and notes are quoted in the order in which a terminal shows them.
    def merged(*arguments):
        with monkeypatch.context() as patch:
            patch.setattr(sys, "stderr", sys.stdout)
            return page(*arguments)

    return merged


@pytest.fixture
def small_scan(follow):
    """The tutorial's two files, with fewer and smaller frames. Gives the truth."""
    scan = simulate(scan_shape=(10, 10), frame_size=64, step="3.125nm", fluence="200e/A2")
    with h5py.File("scan.h5", "w") as file:
        file["data"] = scan.frames
    follow("docs/tutorial.md", "toml")
    return scan


@pytest.fixture
def quiet_ptypy(ptypy):
    level = ptypy.utils.verbose.logger.level
    yield
    ptypy.utils.verbose.logger.setLevel(level)


def likeness(truth, name):
    return metrics.compare(truth, load_result(f"{name}.ptyr")).correlation


def test_the_tutorial(follow):
    truth = follow("docs/tutorial.md")["scan"]
    assert Path("scan_inspect.png").exists()
    assert np.array_equal(tifffile.imread("full_phase.tif"), load_result("full.ptyr").phase)
    full, third, fifth = (likeness(truth, name) for name in ("full", "adaptive3", "adaptive5"))
    assert full > 0.95 and full > third > fifth > 0.7
    assert fifth > likeness(truth, "lorepie5") > likeness(truth, "epie5")
    figures = follow("docs/figures.md", "python")
    figures["plt"].close("all")
    assert Path("overview.pdf").exists() and 0 < figures["error"] < figures["result"].phase_noise


def test_the_thick_crystal(follow):
    truth = follow("docs/guide-thick.md")["scan"]
    assert likeness(truth, "thick") > max(0.98, likeness(truth, "one"))
    assert np.ptp(load_result("thick.ptyr").phase) > 2 * np.ptp(load_result("one.ptyr").phase)
    assert len(tifffile.imread("thick_slices.tif")) == 6


def test_the_ptypy_guide(quiet_ptypy, follow, small_scan):
    pytest.importorskip("yaml")
    assert likeness(follow("docs/guide-ptypy.md")["sim"], "script") > 0.9
    assert likeness(small_scan, "image") > 0.9 and Path("image_phase.tif").exists()


def test_the_diff_leads_to_the_guides_script():
    ((_, _, diff),) = blocks("docs/guide-ptypy.md", "diff")
    script = blocks("docs/guide-ptypy.md", "python")[0][2].splitlines()
    assert all((line[1:] in script) == (line[0] == "+") for line in diff.splitlines())


def test_the_cluster_guide(mpiexec, follow, small_scan):
    follow("docs/guide-cluster.md")
    assert load_result("out.ptyr").provenance["ranks"] == 2
    assert likeness(small_scan, "out") > 0.9


def test_the_readmes_commands(follow, small_scan):
    follow("README.md", "sh")
    assert Path("scan_inspect.png").exists() and likeness(small_scan, "out") > 0.9


def test_the_readmes_script(quiet_ptypy, follow):
    assert likeness(follow("README.md", "python")["sim"], "out") > 0.8


def test_the_install_lines_agree_with_each_other_and_with_ci():
    demo, tests = (text for _, _, text in blocks("README.md") if text.startswith(INSTALL))
    assert tests.split(" && ")[-1] in (ROOT / ".ci/run").read_text()
    assert demo == blocks("docs/index.md", "sh")[0][2]


@pytest.mark.parametrize("page", PAGES)
def test_every_command_has_flags_that_exist(page):
    script = "".join(text for _, _, text in blocks(page, "sh"))
    script = script.replace("sbatch cluster.slurm", "lorepie reconstruct")
    commands = re.findall(r"\blorepie ([^'\n]+)", script)
    assert commands
    for command in commands:
        build_parser().parse_args(with_units_attached(shlex.split(command)))


def test_a_quotation_may_differ_only_in_its_numbers_and_gaps():
    output = "Read 1,024 frames.\nOverlap 56%, fluence 1e-05.\nThat is not sound."
    assert is_quoted_from(output, "Read 64 frames.\nOverlap 85%, ...\n... not sound.")
    assert not is_quoted_from(output, "That is sound.")
    assert not is_quoted_from(output, "Overlap 56%, ...\nRead 1,024 frames.")
