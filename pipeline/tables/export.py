"""Write tables that are safe to open in a spreadsheet and that the readers take back."""

import re
from typing import TextIO

import numpy as np
import pandas as pd

from pipeline.tables.cells import guard

# Semicolons and tabs too, which the csv module leaves bare: a spreadsheet that splits on them
# would find a formula in "a;=b".
_NEEDS_QUOTES = re.compile(r'[,;\t"\r\n]')


def write_csv(frame: pd.DataFrame, stream: TextIO) -> None:
    """Write the columns, without the index. Text that could run as a formula gets a leading '."""
    stream.write(",".join(format_text(str(column)) for column in frame.columns) + "\n")
    columns = [
        [
            "" if missing else _format_cell(cell, column)
            for cell, missing in zip(values.tolist(), values.isna(), strict=True)
        ]
        for column, values in frame.items()
    ]
    stream.writelines(",".join(row) + "\n" for row in zip(*columns, strict=True))


def _format_cell(cell: object, column: object) -> str:
    if column != "item":
        if isinstance(cell, int | np.integer | np.bool_):
            return str(int(cell))
        if isinstance(cell, float | np.floating):
            number = float(cell)
            return str(int(number)) if column == "units" and number.is_integer() else repr(number)
    return format_text(str(cell))


def format_text(text: str) -> str:
    text = guard(text)
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text
