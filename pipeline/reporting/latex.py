"""The table of contenders for a manuscript. It needs the booktabs package, and no other."""

import re
import unicodedata

import numpy as np
import xarray as xr

from pipeline.reporting.contenders import Contender
from pipeline.reporting.measures import is_gain
from pipeline.reporting.pivot import pivot_of
from pipeline.reporting.tables import label_text, with_error
from pipeline.store import marks

_ESCAPES = {
    **{character: f"\\{character}" for character in "&%$#_{}"},
    **{character: f"{{{character}}}" for character in "[]*`"},  # These would join what precedes.
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",
    "±": r"$\pm$",
    "−": "$-$",
    "≤": r"$\le$",
    "≥": r"$\ge$",
    "≈": r"$\approx$",
    "∞": r"$\infty$",
    "√": r"$\surd$",
    "†": r"\dag{}",
    "‡": r"\ddag{}",
    "§": r"\S{}",
}
_GREEK = "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΥΦΨΩ"  # Those that TeX has a command for.
_HEADINGS = {"p0": "$p(0)$", "B": "$B$"}


def latex(ds: xr.Dataset, metric: str | None = None, higher_is_better: bool | None = None) -> str:
    """A `tabular` with a row a site and a column a contender. The best of each row is bold."""
    pivot = pivot_of(ds, metric)
    rows, dims = pivot.rows(), pivot.dims
    gain = is_gain(pivot.measure) if higher_is_better is None else higher_is_better
    means, errors, signs = rows["mean"].values, rows["error"].values, marks.signs(rows).values
    # A mean over the trials that happened not to fail wins nothing.
    scores = np.where(
        np.isnan(means) | (rows["failed"].values > 0), np.inf, -means if gain else means
    )
    best = (scores == scores.min(axis=1, keepdims=True)) & (scores < np.inf)

    headings = [_HEADINGS.get(dim) or escaped(pivot.key_of(dim)) for dim in dims]
    body = [
        [escaped(label_text(dim, rows[dim].values[row])) for dim in dims]
        + [
            _cell(*cell)
            for cell in zip(means[row], errors[row], signs[row], best[row], strict=True)
        ]
        for row in range(rows.sizes["row"])
    ]
    winner = ("highest" if gain else "lowest") + " without failures" * ("failed" in pivot.marked())
    notes = [f"{pivot.caption()}. In each row, the {winner} is bold."]
    notes += marks.footnotes(pivot.marked())
    width = len(body[0])
    lines = [
        r"% Needs \usepackage{booktabs}.",
        rf"\begin{{tabular}}{{{'r' * width}}}",
        r"\toprule",
        _row([*headings, *map(_heading, pivot.contenders)]),
        r"\midrule",
        *map(_row, body),
        r"\bottomrule",
        # In a box of no width, so that a long note does not stretch the last column.
        *(
            rf"\multicolumn{{{width}}}{{l}}{{\rlap{{\footnotesize {escaped(n)}}}}} \\"
            for n in notes
        ),
        r"\end{tabular}",
    ]
    return "\n".join(lines) + "\n"


def escaped(text: str) -> str:
    text = " ".join(unicodedata.normalize("NFC", text).split())
    return re.sub("-(?=-)", "-{}", "".join(map(_character, text)))


def _character(character: str) -> str:
    if character in _GREEK:
        name = unicodedata.name(character).split()[-1].lower().replace("lamda", "lambda")
        return f"$\\{name.capitalize() if character.isupper() else name}$"
    return _ESCAPES.get(character, character)


def _cell(mean: float, error: float, signs: str, best: bool) -> str:
    sign = rf"\rlap{{\textsuperscript{{{escaped(signs)}}}}}" if signs else ""
    if np.isnan(mean):
        return f"--{sign}"
    text = with_error(mean, error).replace("inf", r"\infty")
    if match := re.fullmatch(r"(.*?)e([-+]?\d+)(?: ± (.*)e.*)?", text):
        digits = f"({match[1]} ± {match[3]})" if match[3] else match[1]
        text = rf"{digits} \times 10^{{{int(match[2])}}}"
    text = text.replace("±", r"\pm")
    return (rf"$\mathbf{{{text}}}$" if best else f"${text}$") + sign


def _row(cells: list[str]) -> str:
    return " & ".join(cells) + r" \\"


def _heading(contender: Contender) -> str:
    """Several rivals side by side would not fit a page with the word on one line."""
    if not contender.sequential:
        return escaped(contender.title)
    name = escaped(contender.title.removesuffix(" (sequential)"))
    return rf"\shortstack[r]{{{name}\\{{}}(sequential)}}"
