"""Rows as CSV. No cell holds text that a user wrote, so none can be taken for a formula."""

import csv
import io

from .trial import Row
from .tuning import TUNED_SETTINGS

COLUMNS = (
    *("method", "factor", "overlap", "fluence", "ssim", "psnr_db", "nrmse_db", "frc", "seconds"),
    *("correlation", "unscaled_psnr_db", "resolution_nm", "frames", "subsampling", "oversampling"),
    *("iterations", *TUNED_SETTINGS, "blur_px"),
    *("validation", "validation_error", "lead", "lead_error"),
)
ABLATION_COLUMNS = ("ablation", *COLUMNS, "error_about_mean", "error_scaled")


def encode(rows: list[Row], columns: tuple[str, ...], in_pixels: bool) -> bytes:
    text = io.StringIO()
    names = [name.replace("_nm", "_px") if in_pixels else name for name in columns]
    writer = csv.DictWriter(text, names, lineterminator="\n")
    writer.writeheader()
    for row in rows:
        writer.writerow(
            {name: f"{cell:.6g}" if isinstance(cell, float) else cell for name, cell in row.items()}
        )
    return text.getvalue().encode()
