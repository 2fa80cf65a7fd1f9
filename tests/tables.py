"""The CSV files of a study or a demo, read without the package's help."""

import csv
from pathlib import Path


def table(path):
    with Path(path).open(newline="") as file:
        return list(csv.DictReader(file))
