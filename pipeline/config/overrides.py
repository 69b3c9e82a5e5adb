"""Overrides as users write them, turned into what Hydra's grammar takes.

That grammar has no place for `é`, nor for a path's brackets and commas. Such characters pass
through Hydra masked as plain letters, and are unmasked in the composed config.
"""

import itertools
import json
import re
from collections.abc import Mapping, Sequence
from pathlib import PurePath
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override, ValueType
from hydra.errors import HydraException

from pipeline.common.errors import InputError
from pipeline.common.fields import flattened
from pipeline.common.redaction import redacted, remember_all, sealed
from pipeline.config.habits import check_hydra_key
from pipeline.policies.catalogue import POLICIES

GROUPS = ("experiment", "model", "policy", "cluster")
# The config has no keys under these until the user gives some, so they need no plus sign.
_OPEN = re.compile(
    r"(truth|metrics|titles|vary|data\.columns|data\.where"
    + "".join(rf"|policy\.{name}" for name, entry in POLICIES.items() if entry.yields)
    + r")(\.|$)"
)
_COLUMN = re.compile(r"(data\.where\.)(.+)")
_PATH = re.compile(
    r"store|name|data\.(readings|labels)|(model|truth)\.priors|cluster\.tls\.\w+"
    r"|(cluster\.options|policy|metrics)\..*(?<![a-z])(directory|dir|folder|file|path|python)"
)
_NOT_ASCII = r"[^\x00-\x7f]"
_OUTER_COMMA = re.compile(r",(?![^\[({]*[\])}])")


def for_hydra(overrides: Sequence[str]) -> list[Override]:
    """One job's overrides, parsed. Each one's `input_line` is what to give to Hydra."""
    parsed = []
    for text in overrides:
        key, _, value = text.partition("=")
        if re.match(r"[+~]*hydra($|[./])", key):
            check_hydra_key(key.lstrip("+~"), value)
            continue
        parsed.append(override := _parse(text, multirun=False))
        if override.is_sweep_override():
            raise InputError(
                f"{text} has several values; write a list as '{key}=[{value}]', or add --multirun"
            )
    return parsed


def jobs_of(overrides: Sequence[str]) -> list[tuple[list[str], str]]:
    """A multirun's jobs: the overrides of each, and a suffix that tells its store from the rest."""
    jobs = list(itertools.product(*map(_choices, overrides)))
    suffixes = ["".join(suffix for _, suffix in job) for job in jobs]
    if len({suffix.lower() for suffix in suffixes}) < len(jobs):  # As for a/b and a-b.
        suffixes = [f"{suffix}_{number}" for number, suffix in enumerate(suffixes)]
    return [([text for text, _ in job], end) for job, end in zip(jobs, suffixes, strict=True)]


def variations_of(config: Mapping[str, Any]) -> list[tuple[str, str]]:
    """An override and a store's suffix for each value under `vary` that is not the config's own."""
    found, given = {}, flattened("", config)
    for key, values in flattened("vary", config.get("vary")).items():
        # A truth that is not given is what the policies are told.
        told = key.replace("truth.p0", "p0").replace("truth.", "model.")
        usual = given.get(key, given.get(told))
        for value in values if isinstance(values, list) else [values]:
            if usual not in (value, [value]):
                text = json.dumps(value, ensure_ascii=False)
                found[f"{key}={text}"] = _suffix(key, text.strip('"'))
    return list(found.items())


def unmasked(tree: Any) -> Any:
    if isinstance(tree, dict):
        return {unmasked(key): unmasked(value) for key, value in tree.items()}
    if isinstance(tree, list):
        return list(map(unmasked, tree))
    if isinstance(tree, str):
        return re.sub(r"_0u([0-9a-f]+)_", lambda found: chr(int(found[1], 16)), tree)
    return tree


def _choices(text: str) -> list[tuple[str, str]]:
    key = text.partition("=")[0]
    if key.lstrip("+~").startswith("hydra") or not (parsed := _parse(text)).is_sweep_override():
        return [(text, "")]
    if not parsed.is_discrete_sweep() or parsed.value_type is ValueType.GLOB_CHOICE_SWEEP:
        raise InputError(f"{text} cannot be swept; list the values, or use range(...)")
    values = dict.fromkeys(map(unmasked, parsed.sweep_string_iterator()))
    return [(f"{key}={value}", _suffix(key, value)) for value in values]


def _suffix(key: str, value: str) -> str:
    shown = value if redacted({key: value}) == {key: value} else sealed(value)
    return re.sub(r"[^\w.+-]+", "-", f"_{key.lstrip('+').removeprefix('model.')}-{shown}")


def _parse(text: str, multirun: bool = True) -> Override:
    remember_all(text)
    key, equals, value = text.partition("=")
    bare = key.lstrip("+")
    if bare in GROUPS:  # A file's name, which Hydra must see as it is.
        odd = [re.search(_NOT_ASCII, name) and name[0] not in "'\"" for name in value.split(",")]
        names = zip(value.split(","), odd, strict=True)
        spellings = [",".join(f"'{name}'" if quote else name for name, quote in names)]
    else:
        spellings = _spellings(bare, value, multirun)
    if column := _COLUMN.fullmatch(bare):
        bare = column[1] + _masked(r"^\d|[^A-Za-z\d_]", column[2])
    key = f"++{bare}" if _OPEN.match(bare) else key
    for spelling in spellings:
        if parsed := _try(_masked(_NOT_ASCII, key) + equals + spelling):
            return parsed
    raise InputError(
        f"cannot read {text!r}; write key=value, a list as 'key=[1,2]', and a value with "
        "odd characters as \"key='a=b'\""
    )


def _spellings(key: str, value: str, multirun: bool) -> list[str]:
    """The ways to read a value, best first: by Hydra's grammar, or as the text that it is."""
    plain = _masked(_NOT_ASCII, value)
    parts = _OUTER_COMMA.split(value)
    endings = {PurePath(part).suffix for part in parts}
    several = multirun or (len(endings) == 1 and "" not in endings)
    literal = ",".join(_masked(".", part) for part in (parts if several else [value]))
    if not _PATH.fullmatch(key):
        is_grammar = re.match(r"""\s*([\[{'"]|[a-z]+\(.*\)$)""", value)
        return [plain] if is_grammar else [plain, literal]
    if (parsed := _try(f"key={plain}")) is None:
        return [literal]
    if parsed.is_sweep_override():
        return [plain if several or value[0] in "'\"" else literal]
    # The other keys may be a user's own, whose numbers and lists must stay such.
    misread = key in ("store", "name") and not isinstance(parsed.value(), str | None)
    return [literal if misread else plain]


def _masked(pattern: str, text: str) -> str:
    """Masks the characters that match, outside any `${...}` of plain letters."""

    def mask(found: re.Match[str]) -> str:
        return found["kept"] or f"_0u{ord(found[0]):x}_"

    return re.sub(rf"(?P<kept>\$\{{[ -|~]*\}})|{pattern}", mask, text, flags=re.DOTALL)


def _try(text: str) -> Override | None:
    try:
        return OverridesParser.create().parse_overrides([text])[0]
    except HydraException:
        return None
