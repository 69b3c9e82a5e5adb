"""What a column's title suggests that it holds. This may stop a reading, but never changes one."""

import difflib
import re
from collections.abc import Sequence

from pipeline.tables.cells import as_text
from pipeline.tables.header import column_name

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
        "name": "id name key label index idx no num number type",
        "item": "item gene compound test prompt question problem example task doc command instance",
        "stage": "stage round phase wave",
        "value": "value score reading result rating mean average avg signal acc accuracy vote "
        "reward grade correct pass passed success resolved match",
        "successes": "success successes correct pass passes passed passing wins hits positive yes "
        "conversions clicks k",
        "failures": "failure failures fail fails failed failing wrong incorrect losses negative no",
        "trials": "trials total attempts visitors impressions views tested",
        "sd": "sd std stdev stddev deviation",
        "label": "label truth gold class hit active is",
        "expense": "token tokens cost price bytes length timestamp",
        "condition": "model llm agent system engine condition treatment drug dose concentration "
        "conc metric filter scorer benchmark dataset task assay strain genotype variable analyte "
        "arm variant method algorithm strategy config configuration setting temperature version "
        "timepoint",
        "repetition": "rep replicate repeat repetition run seed trial epoch iteration iter attempt "
        "sample fold fork process session block plate batch lane well day date time timestamp "
        "guide sgrna rater worker judge annotator labeler labeller coder grader reviewer assessor "
        "evaluator observer operator reader voter participant respondent subject user person "
        "panelist response call unit",
    }.items()
}


def _words(title: object) -> list[str]:
    return [word.casefold() for word in _WORD.findall(re.split(r"[(\[]", as_text(title))[0])]


def suggests(title: object, role: str) -> bool:
    """Whether any word of the title is typical of the role."""
    return not _WORDS[role].isdisjoint(_words(title))


def names_a(title: object, role: str) -> bool:
    """Whether its last noun is typical: `model_name` names a model, but `model_output` does not."""
    nouns = [word for word in _words(title) if word not in _WORDS["name"] and not word.isdigit()]
    return bool(nouns) and not _WORDS[role].isdisjoint({nouns[-1], nouns[-1].removesuffix("s")})


def resembles(title: object, names: Sequence[str]) -> str | None:
    """The one of `names` that a title may be a misspelling of."""
    stem = re.split(r"[(\[]", column_name(title))[0]
    return next(iter(difflib.get_close_matches(stem, names, 1, 0.8)), None)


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
