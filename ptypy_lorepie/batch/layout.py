"""Where the files of a batch lie."""

from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Layout:
    root: Path

    def result(self, name: str) -> Path:
        return self.root / "results" / f"{name}.ptyr"

    def overview(self, name: str) -> Path:
        return self.root / "results" / f"{name}.png"

    def micrograph(self, name: str) -> Path:
        return self.root / "micrographs" / f"{name}.mrc"

    def denoised(self, name: str) -> Path:
        return self.root / "denoised" / f"{name}.mrc"

    def thumbnail(self, name: str) -> Path:
        return self.root / "thumbnails" / f"{name}.jpg"

    def record(self, name: str) -> Path:
        return self.root / "records" / f"{name}.json"

    @property
    def microscope(self) -> Path:
        return self.root / "microscope.json"

    @property
    def star(self) -> Path:
        return self.root / "micrographs.star"

    @property
    def table(self) -> Path:
        return self.root / "scans.csv"

    @property
    def report(self) -> Path:
        return self.root / "report.html"

    @property
    def summaries(self) -> list[Path]:
        return [self.microscope, self.star, self.table, self.report]

    @property
    def folders(self) -> list[Path]:
        return [path.parent for path in (*self.files_of("_"), self.record("_"))]

    def files_of(self, name: str) -> list[Path]:
        """Those without which a scan is not finished."""
        return [self.result(name), self.micrograph(name), self.denoised(name), self.thumbnail(name)]
