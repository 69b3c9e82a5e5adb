"""Small frames as text for a terminal."""

import math
from typing import TYPE_CHECKING

from pipeline.common.terminal import aligned

if TYPE_CHECKING:
    import pandas as pd


def frame_table(frame: "pd.DataFrame") -> str:
    def cell(value: object) -> str:
        if isinstance(value, float):
            return "-" if math.isnan(value) else f"{value:.1f}" if value >= 1 else f"{value:.2g}"
        return str(value)

    rows = [[cell(value) for value in row] for row in frame.itertuples(index=False)]
    return aligned([list(frame.columns), *rows], left=0)
