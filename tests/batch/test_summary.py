"""The STAR file, the table and the report of a batch."""

import csv
import html
import io
import json
import os
import re
import shutil
import subprocess
import sys
from dataclasses import replace
from datetime import datetime
from html.parser import HTMLParser
from pathlib import Path
from urllib.parse import unquote

import pytest

from ptypy_lorepie import Finding
from ptypy_lorepie.batch.layout import Layout
from ptypy_lorepie.batch.outcome import Outcome
from ptypy_lorepie.batch.summary import summaries

LAYOUT, PIXEL = Layout(Path("out")), 4.65e-10
EVENING = datetime(2026, 3, 4, 22, 30).timestamp()
ODD_TEXT = '=1+1,"x"\r\n<script>alert(1)</script> $title é \udcff'


def scan(name, hours, status="sound", **more):
    known = {} if status == "refused" else {"pixel_size": PIXEL, "energy_ev": 300e3}
    when = EVENING + 3600 * hours
    return Outcome(
        name=name, data=f"night/{name}.npy", status=status, recorded=when, **known | more
    )


NIGHT = [
    scan("f10", 3, score=0.3, defocus=14e-6, energy_ev=200e3),
    scan("f2", 0, score=0.5, defocus=9e-6, resolution=2.1e-9, drift=3e-10, counts=2187.5),
    scan("f9", 1, score=0.4, defocus=10e-6),
    scan("zoomed", 2, score=0.45, pixel_size=2 * PIXEL),
    scan("empty", 4, "unsound", score=-0.01, defocus=-9e-3, resolution=float("nan")),
    scan("cut", 5, "refused", findings=(Finding("cut_short", "It ends early.", "fault"),)),
]


def made(path, outcomes=NIGHT, pixel=PIXEL, microscope=(), **more):
    return summaries(outcomes, LAYOUT, pixel, microscope, **more)[path].decode()


def star_tables(text):
    tables = {}
    for name, block in re.findall(r"data_(\w+)\s+loop_\n(.*?)\n\n", text, re.DOTALL):
        labels = re.findall(r"^_rln(\w+)", block, re.MULTILINE)
        rows = block.splitlines()[len(labels) :]
        tables[name] = [dict(zip(labels, row.split(), strict=True)) for row in rows]
    return tables


def csv_rows(outcomes):
    return list(csv.DictReader(io.StringIO(made(LAYOUT.table, outcomes), newline="")))


class Page(HTMLParser):
    def __init__(self, source):
        super().__init__()
        self.tags, self.words = [], ""
        self.feed(source)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.words += data

    def all(self, tag):
        return [attributes for name, attributes in self.tags if name == tag]


def test_the_star_file_lists_the_sound_scans_of_its_pixel_by_energy():
    tables = star_tables(made(LAYOUT.star))
    voltage = {row["OpticsGroup"]: float(row["Voltage"]) for row in tables["optics"]}
    assert len(voltage) == 2
    assert {float(row["MicrographPixelSize"]) for row in tables["optics"]} == {4.65}
    assert {
        row["MicrographName"]: voltage[row["OpticsGroup"]] for row in tables["micrographs"]
    } == {
        "micrographs/f2.mrc": 300,
        "micrographs/f9.mrc": 300,
        "micrographs/f10.mrc": 200,
    }


@pytest.mark.parametrize("outcomes", [[], NIGHT[-1:]])
def test_with_no_image_there_is_still_an_optics_group_and_a_report(outcomes):
    tables = star_tables(made(LAYOUT.star, outcomes, None))
    assert len(tables["optics"]) == 1 and tables["micrographs"] == []
    assert len(Page(made(LAYOUT.report, outcomes, None)).all("tr")) == 1 + len(outcomes)


def test_the_table_is_in_the_order_of_the_night_and_in_the_units_it_names():
    rows = csv_rows(NIGHT)
    assert [row["name"] for row in rows] == ["f2", "f9", "zoomed", "f10", "empty", "cut"]
    assert list(rows[0].items())[:8] == [
        ("name", "f2"),
        ("status", "sound"),
        ("score", "0.5"),
        ("resolution_A", "21"),
        ("defocus_nm", "9000"),
        ("drift_A", "3"),
        ("counts_per_frame", "2187.5"),
        ("findings", ""),
    ]
    assert (rows[0]["recorded"], rows[0]["file"]) == ("2026-03-04 22:30:00", "night/f2.npy")
    assert (rows[4]["score"], rows[4]["resolution_A"]) == ("-0.01", "")
    assert (rows[5]["findings"], rows[5]["codes"]) == ("It ends early.", "cut_short")


@pytest.mark.parametrize("start", ["=", "+", "-", "@", "\t=", " ="])
def test_no_cell_of_text_is_a_formula(start):
    said = (Finding("odd", start + ODD_TEXT, "fault"),)
    (row,) = csv_rows([replace(scan(f"{start}a", 0, findings=said), data=start + ODD_TEXT)])
    assert row["name"] == f"'{start}a"
    assert row["file"] == row["findings"] == f"'{start}{ODD_TEXT[:-1]}\\udcff"


def test_users_text_stays_text_in_the_report():
    said = (Finding("odd", ODD_TEXT, "warning"),)
    outcome = replace(scan("é+=@,(x)", 0, score=0.5, findings=said), data=ODD_TEXT)
    layout = Layout(Path("<script>"))
    page = Page(summaries([outcome], layout, PIXEL, said)[layout.report].decode())
    assert len(page.all("script")) == 1 and page.words.count(ODD_TEXT[:-1]) == 3
    assert unquote(page.all("img")[0]["src"]) == "thumbnails/é+=@,(x).jpg"


def test_the_report_links_only_what_lies_beside_it_and_says_what_is_left_out():
    source = made(LAYOUT.report, waiting=7)
    page, done = Page(source), ["empty", "f10", "zoomed", "f9", "f2"]
    assert [(each["src"], each["loading"]) for each in page.all("img")] == [
        (f"thumbnails/{name}.jpg", "lazy") for name in done
    ]
    links = {each["href"] for each in page.all("a")}
    assert {link for link in links if not link.startswith("#")} == {
        "micrographs.star",
        "scans.csv",
        *(f"results/{name}.png" for name in done),
    }
    assert "://" not in source and "It ends early." in page.words
    assert "6 scans: 4 sound, 1 unsound, 1 refused. 7 still to do." in page.words
    assert "lists 3 micrographs, with a pixel of 4.65 Å" in page.words
    (left_out,) = (line for line in source.splitlines() if "Not in micrographs.star" in line)
    assert "zoomed" in left_out


def test_points_lie_where_the_axes_say_and_a_wild_one_at_the_edge():
    plot = re.search(r"Defocus \(µm\)</b>.*?</svg>", made(LAYOUT.report))[0]
    at = {label: float(y) for y, label in re.findall(r'"y" x="-6" y="(.*?)%">(.*?)<', plot)}
    at |= {label: float(x) for x, label in re.findall(r'"x" x="(.*?)%".*?>(.*?)<', plot)}
    _, f9, f10, empty = ([float(c[k][:-1]) for k in ("cx", "cy")] for c in Page(plot).all("circle"))
    assert f9 == pytest.approx([at["00:00"] - (at["02:00"] - at["00:00"]) / 4, at["10"]], abs=0.1)
    assert f10[1] == at["14"] < at["10"] - 50
    assert empty[1] == 100


def test_summaries_load_no_matplotlib():
    code = "import sys, ptypy_lorepie.batch.summary; sys.exit('matplotlib' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


CLICKS = """<title></title><script>
const seen = [];
function loaded(page) {
  const order = () => [...page.document.querySelectorAll("tbody tr")].map((row) => row.id.slice(5));
  if (seen.length) {
    document.title = JSON.stringify([...seen, order(), page.scrollY]);
    return;
  }
  for (const name of ["Name", "Score", "Defocus", "Defocus"]) {
    page.document.querySelector(`th [value=${name}]`).click();
    seen.push(order());
  }
  page.scrollTo(0, 300);
}
</script><iframe src="report.html" onload="loaded(this.contentWindow)"></iframe>"""


def test_a_browser_sorts_and_keeps_its_place_when_it_reloads(tmp_path):
    if not (browser := shutil.which("chromium")):
        pytest.skip("chromium is not on the PATH")
    (tmp_path / "report.html").write_text(made(LAYOUT.report, watching=True), encoding="utf-8")
    (path := tmp_path / "clicks.html").write_text(CLICKS)
    flags = ["--headless", "--disable-gpu", "--no-first-run", "--disable-background-networking"]
    flags += ["--disable-component-update", f"--user-data-dir={tmp_path / 'profile'}"]
    flags.append("--allow-file-access-from-files")
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        flags.append("--no-sandbox")
    line = [browser, *flags, "--virtual-time-budget=15000", "--dump-dom", path.as_uri()]
    shown = subprocess.run(line, capture_output=True, encoding="utf-8", check=True, timeout=45)
    title = html.unescape(re.search("<title>(.*?)</title>", shown.stdout)[1])
    assert title.startswith("["), "the page did not reload"
    names, scores, rising, falling, reloaded, scroll = json.loads(title)
    assert names == ["cut", "empty", "f2", "f9", "f10", "zoomed"]
    assert scores == ["empty", "f10", "f9", "zoomed", "f2", "cut"]
    assert rising == ["empty", "f2", "f9", "f10", "cut", "zoomed"]
    assert falling == reloaded == ["f10", "f9", "f2", "empty", "cut", "zoomed"]
    assert scroll == 300
    assert 'data-reload-seconds="0"' in made(LAYOUT.report)
