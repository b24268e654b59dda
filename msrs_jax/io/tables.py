"""Writing CSV files. Text from users is kept from running as a formula."""

import csv
from collections.abc import Iterable, Sequence
from pathlib import Path

from msrs_jax.io.atomic import atomic_path
from msrs_jax.io.classes import csv_text


def write_table(path: Path, header: Sequence[object], rows: Iterable[Sequence[object]]) -> None:
    with atomic_path(path) as partial, partial.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file)
        for row in (header, *rows):
            writer.writerow(csv_text(cell) if isinstance(cell, str) else cell for cell in row)
