"""Prints a command's results as tables or as JSON."""

import json
import sys
from collections.abc import Iterable, Sequence
from typing import TextIO

from rich import box
from rich.console import Console
from rich.table import Table

_NON_TERMINAL_WIDTH = 120  # the width of a table that goes to a file or a pipe, in characters


def print_table(rows: Iterable[Sequence[object]], header: Sequence[str] = (), file: TextIO | None = None) -> None:
    """Prints a table and a blank line to `file`, by default standard output."""
    table = Table(*header, box=box.SIMPLE_HEAD if header else None, show_header=bool(header), show_edge=False)
    for row in rows:
        table.add_row(*map(str, row))
    # Cells may hold a user's text, which must not be read as markup.
    console = Console(file=file or sys.stdout, markup=False, emoji=False, highlight=False)
    if not console.is_terminal:
        console.width = _NON_TERMINAL_WIDTH
    console.print(table)
    console.print()


def print_json(data: object) -> None:
    print(json.dumps(data, allow_nan=False))
