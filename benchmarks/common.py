"""What the benchmark commands share."""

import argparse
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any


def parser(description: str | None) -> argparse.ArgumentParser:
    result = argparse.ArgumentParser(description=description)
    result.add_argument("--data", type=Path, default=Path("data"), help="default: ./data")
    result.add_argument("--quick", action="store_true", help="a small run that proves it works")
    return result


def print_table(rows: Iterable[Mapping[str, Any]]) -> None:
    """As Markdown, each row as soon as it is ready. The first row sets the columns."""
    columns: list[str] = []
    for row in rows:
        if not columns:
            columns = list(row)
            print(f"| {' | '.join(columns)} |\n|{' --- |' * len(columns)}")
        cells = (row.get(name, "") for name in columns)
        print(
            "|",
            " | ".join(f"{c:.4g}" if isinstance(c, float) else str(c) for c in cells),
            "|",
            flush=True,
        )
    print()
