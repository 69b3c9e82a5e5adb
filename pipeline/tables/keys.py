"""How a user describes their own tables: `columns`, `where` and `missing`."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, Self

from pipeline.common import fields
from pipeline.common.errors import InputError

# The roles that can hold a row's readings, in order of preference.
SHAPES = (
    ("value",),
    ("successes", "trials"),
    ("successes", "failures"),
    ("failures", "trials"),
    ("counts",),
)
MEASURES = ("value", "successes", "trials", "failures", "counts")
ROLES = ("item", "stage", *MEASURES, "units", "sd", "batch", "label", "ignore")
_MAY_BE_SEVERAL = ("item", "value", "ignore")

Pairs = tuple[tuple[str, tuple[str, ...]], ...]
Flag = str | Sequence[str] | None


@dataclass(frozen=True)
class TableKeys:
    """Made by `checked` or `from_flags`. The default reads our own column names, and every row."""

    columns: Pairs = ()  # each role, with the user's names for it
    ratings: tuple[float, ...] = ()  # what each column of the role `counts` counts
    where: Pairs = ()  # each column, with the values that keep a row
    missing: tuple[str, ...] = ()

    @classmethod
    def checked(
        cls, columns: Any = None, where: Any = None, missing: Any = None, prefix: str = ""
    ) -> Self:
        """From values as YAML, Hydra or a program gives them. Errors put `prefix` before a key."""
        named, ratings = _columns(f"{prefix}columns", {} if columns is None else columns)
        # YAML reads null as None, which is a lost reading in any case.
        codes = [_text(f"{prefix}missing", code) for code in _listed(missing) if code is not None]
        return cls(named, ratings, _where(f"{prefix}where", where), tuple(dict.fromkeys(codes)))

    @classmethod
    def from_flags(cls, columns: Flag = None, where: Flag = None, missing: Flag = None) -> Self:
        """From flags such as `{item: GENE, value: [a, b]}` or `item=GENE`, which may repeat."""
        codes = [code for text in _listed(missing) for code in _flag_list("missing", text)]
        return cls.checked(_flag_pairs("columns", columns), _flag_pairs("where", where), codes)

    @property
    def settings(self) -> dict[str, Any]:
        """The keys that are set, as `checked` takes them and as JSON can hold them."""
        columns: dict[str, Any] = {role: _plain(names) for role, names in self.columns}
        if self.ratings:
            ratings = (repr(rating).removesuffix(".0") for rating in self.ratings)
            columns["counts"] = dict(zip(ratings, self.names("counts"), strict=True))
        where = {column: _plain(values) for column, values in self.where}
        given = {"columns": columns, "where": where, "missing": list(self.missing)}
        return {key: value for key, value in given.items() if value}

    def names(self, role: str) -> tuple[str, ...]:
        """The user's names for a role, if they gave any."""
        return dict(self.columns).get(role, ())


def _plain(texts: tuple[str, ...]) -> str | list[str]:
    return texts[0] if len(texts) == 1 else list(texts)


def _listed(value: Any) -> list[Any]:
    if isinstance(value, Sequence) and not isinstance(value, str):
        return list(value)
    return [] if value is None else [value]


def _text(key: str, value: Any) -> str:
    if isinstance(value, bool):
        raise InputError(
            f"{key} holds {str(value).lower()}, which is how YAML reads a bare yes, no, on or "
            "off; put the word in quotes"
        )
    if isinstance(value, Real):
        return str(value).removesuffix(".0")
    if not isinstance(value, str) or not value.strip():
        shown = "nothing" if value is None else f"{value!r:.60}"
        raise InputError(f"{key} must be a name or a number, not {shown}")
    return value.strip()


def _columns(key: str, given: Any) -> tuple[Pairs, tuple[float, ...]]:
    fields.section(key, given, ROLES)
    named: dict[str, tuple[str, ...]] = {}
    ratings: tuple[float, ...] = ()
    for role in (role for role in ROLES if role in given):
        names = _listed(given[role]) or [None]
        if role == "counts":
            ratings, names = _counts(f"{key}.counts", given[role])
        elif len(names) > 1 and role not in _MAY_BE_SEVERAL:
            raise InputError(f"{key}.{role} must name one column, not {len(names)}")
        named[role] = tuple(_text(f"{key}.{role}", name) for name in names)

    role_of: dict[str, str] = {}
    for role, titles in named.items():
        # Labels come from another table, and a batch may also be a stage or part of a name.
        for title in titles if role not in ("label", "batch") else ():
            if title in role_of:
                raise InputError(
                    f"{key} names {title!r} twice, for {role_of[title]} and {role}; keep one"
                )
            role_of[title] = role
    _check_shape(key, named)
    return tuple(named.items()), ratings


def _counts(key: str, given: Any) -> tuple[tuple[float, ...], list[Any]]:
    if not isinstance(given, Mapping) or len(given) < 2:
        raise InputError(
            f"{key} must give each rating and the column that counts it, as in "
            "{1: poor, 2: fair, 3: good}; for the number of readings in a mean, use units"
        )
    column_of = {fields.number(f"a rating in {key}", each): given[each] for each in given}
    if len(column_of) < len(given):
        raise InputError(f"{key} gives a rating twice; keep one")
    ratings = tuple(sorted(column_of))
    return ratings, [column_of[rating] for rating in ratings]


def _check_shape(key: str, named: dict[str, tuple[str, ...]]) -> None:
    measures = [role for role in MEASURES if role in named]
    if not any(set(measures) <= set(shape) for shape in SHAPES):
        raise InputError(
            f"{key} gives {' and '.join(measures)}; give value, or counts, or two of successes, "
            "trials and failures"
        )
    is_mean = measures in ([], ["value"]) and len(named.get("value", ())) <= 1
    for role in ("units", "sd"):
        if role in named and not is_mean:
            raise InputError(f"{key}.{role} goes only with one column of means as value; remove it")


def _where(key: str, given: Any) -> Pairs:
    if not isinstance(given, Mapping | None):
        raise InputError(f"{key} must give columns and their values, as in {{model: small}}")
    kept = {}
    for column, values in (given or {}).items():
        kept[_text(f"a column in {key}", column)] = tuple(
            str(value).lower() if isinstance(value, bool) else _text(f"{key}.{column}", value)
            for value in _listed(values) or [None]
        )
    return tuple(sorted(kept.items()))


def _flag_pairs(key: str, flag: Flag) -> dict[str, Any]:
    pairs: dict[str, Any] = {}
    for whole in _listed(flag):
        text = whole.strip().removeprefix(f"{key}:").strip()  # as pasted from our message
        if text.startswith("{") or "=" not in text:
            found = _flow(key, text if text.startswith("{") else f"{{{text}}}")
            given = list(found.items()) if ":" in text and isinstance(found, dict) else []
        else:
            parts = (part.partition("=") for part in re.split(r",(?=[^,=\[\]{}]+=)", text))
            given = [(name.strip(), _flag_list(key, value)) for name, _, value in parts]
        if not given:
            raise InputError(f"--{key} {whole!r}: write it as a=b, or as '{{a: b, c: [d, e]}}'")
        for name, value in given:
            if name in pairs:
                raise InputError(f"--{key} gives {name} twice; for several, write {name}=[a,b]")
            pairs[name] = value
    return pairs


def _flag_list(key: str, text: str) -> Any:
    text = text.strip().removeprefix(f"{key}:").strip()
    if text.startswith(("[", "{")):
        return _flow(key, text)
    return _flow(key, f"[{text}]") if text.startswith(("'", '"')) else text.split(",")


def _flow(key: str, text: str) -> Any:
    import yaml

    try:
        return yaml.load(text, yaml.BaseLoader)  # which leaves 007 and no as text
    except yaml.YAMLError:
        raise InputError(
            f"--{key} {text!r} cannot be read; close each bracket, and put the whole in quotes"
        ) from None
