"""The keys with which users describe their own tables, such as `columns` and `where`."""

import codecs
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from numbers import Real
from typing import Any, Self

import yaml

from pipeline.common import fields
from pipeline.common.errors import InputError

KEYS = ("columns", "where", "missing", "values", "header", "records", "encoding", "accept")
# The roles that can hold the readings, in order of preference.
_TALLIES = (("successes", "trials"), ("successes", "failures"), ("failures", "trials"))
SHAPES = (*(("item", *roles) for roles in (("value",), *_TALLIES, ("counts",))), ("items",))
MEASURES = ("value", "successes", "trials", "failures", "counts", "items")
ROLES = ("item", "stage", *MEASURES, "units", "sd", "batch", "arm", "label", "cost", "ignore")
# What `accept` may list: signs of a slip that sound data can show too.
CHECKS = ["repeated_units", "repeated_rows", "summary_row", "similar_names", "similar_values"]
CHECKS += ["extreme_values", "scale", "missing_stage"]
_MAY_BE_SEVERAL = ("item", "value", "items", "batch", "ignore")
_MAY_BE_SHARED = ("label", "cost", "batch")
# Those that read back the same without their quotes, unlike 007 and 3.10.
_QUOTED_NUMBER = re.compile(r"(?<=[ \[{])'(-?(?:0|[1-9]\d{0,8})(?:\.\d{0,5}[1-9])?)'(?=[,:\]}])")

Pairs = tuple[tuple[str, tuple[str, ...]], ...]
Flag = str | Sequence[str] | None


@dataclass(frozen=True)
class TableKeys:
    """Made by `checked` or `from_flags`. The default reads our own column names, and every row."""

    columns: Pairs = ()  # each role, with the user's names for it
    ratings: tuple[float, ...] = ()  # what each column of the role `counts` counts
    where: Pairs = ()  # each column, with the values that keep a row
    negated: tuple[str, ...] = ()  # the columns of `where` whose values drop a row instead
    missing: tuple[str, ...] = ()
    values: tuple[tuple[str, float], ...] = ()
    header: bool = True
    records: str | None = None
    encoding: str | None = None
    accept: tuple[str, ...] = ()

    @classmethod
    def checked(
        cls, columns: Any = None, where: Any = None, missing: Any = None, at: str = "", **more: Any
    ) -> Self:
        """From any `KEYS`, as YAML, Hydra or a program gives them. Errors put `at` before a key."""
        values, header, records, encoding, accept = fields.section("", more, KEYS[3:]).values()
        # YAML reads null as None, which is a lost reading in any case.
        codes = [_text(f"{at}missing", code) for code in _listed(missing) if code is not None]
        words = {
            _text(f"a word in {at}values", word): fields.number(f"{at}values.{word}", number)
            for word, number in _entries(f"{at}values", values, "words", "{C: 1, I: 0}")
        }
        for word in {*map(str.casefold, codes)} & {*map(str.casefold, words)}:
            raise InputError(f"{at}values and {at}missing both list {word!r}; keep one")
        for check in (check for check in _listed(accept) if check not in CHECKS):
            raise InputError(f"{at}accept: {fields.unknown('check', str(check), CHECKS)}")
        return cls(
            *_columns(f"{at}columns", {} if columns is None else columns),
            *_where(f"{at}where", where),
            tuple(dict.fromkeys(codes)),
            tuple(words.items()),
            header is None or fields.flag(f"{at}header", header),
            fields.optional(_text, f"{at}records", records),
            fields.optional(_encoding, f"{at}encoding", encoding),
            tuple(_listed(accept)),
        )

    @classmethod
    def from_flags(
        cls, columns: Flag = None, where: Flag = None, missing: Flag = None, **more: Any
    ) -> Self:
        """From flags such as `{item: GENE, value: [a, b]}` or `item=GENE`, which may repeat."""
        given = {"columns": columns, "where": where, "missing": missing, **more}
        for key in ("columns", "where", "values"):
            given[key] = _flag_pairs(key, given.get(key))
        for key in ("missing", "accept"):
            given[key] = [x for text in _listed(given.get(key)) for x in _flag_list(key, text)]
        given["values"] = {word: _plain(_listed(x)) for word, x in given["values"].items()}
        given["header"] = given.get("header") != "false"
        return cls.checked(**given)

    @property
    def settings(self) -> dict[str, Any]:
        """The keys that are set, as `checked` takes them and as JSON can hold them."""
        columns: dict[str, Any] = {role: _plain(names) for role, names in self.columns}
        if self.ratings:
            ratings = (repr(rating).removesuffix(".0") for rating in self.ratings)
            columns["counts"] = dict(zip(ratings, self.names("counts"), strict=True))
        where = {
            title: {"not": _plain(values)} if title in self.negated else _plain(values)
            for title, values in self.where
        }
        values = {word: int(x) if x.is_integer() else x for word, x in self.values}
        given = columns, where, [*self.missing], values, self.header, self.records, self.encoding
        pairs = zip(KEYS, [*given, [*self.accept]], strict=True)
        return {key: value for key, value in pairs if bool(value) != (key == "header")}

    def names(self, role: str) -> tuple[str, ...]:
        """The user's names for a role, if they gave any."""
        return dict(self.columns).get(role, ())

    def line(self, key: str, added: dict[str, Any] | list[str]) -> str:
        """A key's line in a plan, once `added` has joined what it holds. None removes an entry."""
        value = self.settings.get(key, type(added)())
        if isinstance(added, dict):
            return yaml_line(key, {name: x for name, x in (value | added).items() if x is not None})
        return yaml_line(key, value + added)

    def line_ignoring(self, *titles: str) -> str:
        roles = dict.fromkeys(role for role, names in self.columns if names == titles)
        return self.line("columns", roles | {"ignore": [*self.names("ignore"), *titles]})


def yaml_line(key: str, value: object) -> str:
    text = yaml.dump(
        [value], default_flow_style=True, sort_keys=False, allow_unicode=True, width=10**9
    )
    return f"{key}: " + _QUOTED_NUMBER.sub(r"\1", text.strip())[1:-1]


def _plain(texts: Sequence[str]) -> str | list[str]:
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

    # Labels and costs come from other tables. A batch may also be a stage or part of a name.
    own = [(t, role) for role, ts in named.items() for t in ts if role not in _MAY_BE_SHARED]
    for title, count in Counter(title for title, _ in own).most_common(1):
        if count > 1:
            roles = " and ".join(role for each, role in own if each == title)
            raise InputError(f"{key} names {title!r} twice, for {roles}; keep one")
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
            f"{key} gives {' and '.join(measures)}; give value, counts or items, or two of "
            "successes, trials and failures"
        )
    is_mean = measures in ([], ["value"]) and len(named.get("value", ())) <= 1
    for role in ("units", "sd"):
        if role in named and not is_mean:
            raise InputError(f"{key}.{role} goes only with one column of means as value; remove it")


def _entries(key: str, given: Any, what: str, example: str) -> list[tuple[Any, Any]]:
    if not isinstance(given, Mapping | None):
        raise InputError(f"{key} must give {what} and their values, as in {example}")
    return list((given or {}).items())


def _where(key: str, given: Any) -> tuple[Pairs, tuple[str, ...]]:
    kept, negated = {}, []
    for column, values in _entries(key, given, "columns", "{model: small}"):
        title = _text(f"a column in {key}", column)
        if isinstance(values, Mapping):
            negated.append(title)
            values = fields.section(f"{key}.{column}", values, ["not"])["not"]
        kept[title] = tuple(
            str(value).lower() if isinstance(value, bool) else _text(f"{key}.{column}", value)
            for value in _listed(values) or [None]
        )
    return tuple(sorted(kept.items())), tuple(sorted(negated))


def _encoding(key: str, given: Any) -> str:
    with suppress(LookupError, ValueError):
        "".encode(name := _text(key, given))  # which also refuses codecs such as zip
        return codecs.lookup(name).name.removesuffix("-sig")
    raise InputError(f"{key} must name an encoding, such as cp1251, not {given!r:.60}")


def _flag_pairs(key: str, flag: Flag) -> dict[str, Any]:
    pairs: dict[str, Any] = {}
    for whole in _listed(flag):
        text = whole.strip().removeprefix(f"{key}:").strip()  # as pasted from our message
        if text.startswith("{") or "=" not in text:
            found = _from_yaml(key, text if text.startswith("{") else f"{{{text}}}")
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
        return _from_yaml(key, text)
    return _from_yaml(key, f"[{text}]") if text.startswith(("'", '"')) else text.split(",")


def _from_yaml(key: str, text: str) -> Any:
    try:
        return yaml.load(text, yaml.BaseLoader)  # which leaves 007 and no as text
    except yaml.YAMLError:
        raise InputError(
            f"--{key} {text!r} cannot be read; close each bracket, and put the whole in quotes"
        ) from None
