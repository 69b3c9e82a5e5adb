"""What a column's title suggests that it holds. This informs messages, and never a result."""

import re
from collections.abc import Sequence

from pipeline.tables.cells import as_text
from pipeline.tables.header import column_name, resembles

_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[^\W\dA-Z_]+|\d+")
_NUMBERED = re.compile(r"(.*?)[ _.\-#(]*(?<!\d)(\d{1,2})\)?")
_LETTERED = re.compile(r"(.*?)(?:(?:^|[ _.\-(]+|(?<=\d))[A-Ha-h]|(?<=[a-z])[A-H])\)?")
_REPLICATE = "(rep|repeat|replicate|reading|run|trial|sample|measurement|value|rating|rater|vote)"
_COUNTED = f"({_REPLICATE}|ob|observation|well|unit|point|response|judgement|attempt)s"
_COUNT = re.compile(
    f"n|num|counts?|cnt|freq|frequency|samplesize|(n|num|no|number|total)?(of)?{_COUNTED}"
    f"|{_REPLICATE}count"
)
_AGAIN = re.compile(f"(second|third|2nd|3rd|repeat|duplicate|retest|rerun){_REPLICATE}?")
_WORDS = {
    role: set(words.split())
    for role, words in {
        "item": "id name item gene compound test prompt question example task doc sample well key",
        "stage": "stage round phase wave",
        "value": "value score reading result rating mean average avg signal acc accuracy vote",
        "successes": "success successes correct pass passes passed passing wins hits positive yes "
        "conversions clicks k",
        "failures": "failure failures fail fails failed failing wrong incorrect losses negative no",
        "trials": "trials total attempts visitors impressions views tested",
        "sd": "sd std stdev stddev deviation",
        "label": "label truth gold class hit active is",
        "condition": "model condition treatment dose concentration metric filter benchmark dataset "
        "task assay strain variable analyte",
        "repetition": "rep replicate repeat run seed trial epoch plate batch day rater worker "
        "judge annotator well call unit",
    }.items()
}


def suggests(title: object, role: str) -> bool:
    return not _WORDS[role].isdisjoint(word.casefold() for word in _WORD.findall(as_text(title)))


def _letters(title: object) -> str:
    return re.sub(r"\W", "", re.split(r"[(\[]", column_name(title))[0])


def is_count(title: object) -> bool:
    return bool(_COUNT.fullmatch(_letters(title)) or resembles(title, ["units"]))


def is_stage(title: object) -> bool:
    name = re.sub("(no|number|num|id)$", "", _letters(title))
    return name in _WORDS["stage"] or bool(resembles(title, ["stage"]))


def series(title: object) -> str | None:
    """What is left of a title such as `rep 2` or `T18B` without its number or letter."""
    text = as_text(title).strip()
    found = _NUMBERED.fullmatch(text) or _LETTERED.fullmatch(text)
    return column_name(found[1]) if found else None


def is_replicate_of(title: object, values: Sequence[object]) -> bool:
    """Whether a title reads as one more of the columns `values`."""
    stem = series(title)
    if stem is None:
        return not column_name(title) or bool(_AGAIN.fullmatch(_letters(title)))
    kin = {*map(series, values), *map(column_name, values)}
    return stem in kin or bool(re.fullmatch(_REPLICATE, stem))
