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
from hydra.core.override_parser.types import Override, RangeSweep, ValueType
from hydra.errors import HydraException

from pipeline.common.errors import InputError
from pipeline.common.fields import flattened, label
from pipeline.common.redaction import redacted, remember_all, sealed
from pipeline.config.habits import check_hydra_key
from pipeline.policies.catalogue import POLICIES

GROUPS = ("experiment", "model", "policy", "cluster")
# The config has no keys under these until the user gives some, so they need no plus sign.
_OPEN = re.compile(
    r"(truth|metrics|titles|vary|data\.(columns|where|values)"
    + "".join(rf"|policy\.{name}" for name, entry in POLICIES.items() if entry.yields)
    + r")(\.|$)"
)
# The keys that take a list of values within one study.
_AXIS = re.compile(r"p0|B|T|policies|figures|overwrite|policy\..+\.T|policy\.stb?\.rho|vary\..+")
_MOST_VALUES = 10_000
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
        override = _parse(text, multirun=False)
        parsed.append(_as_list(text, override) if override.is_sweep_override() else override)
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


def with_ranges_listed(tree: Any, key: str = "") -> Any:
    """The config with a list for each `range(...)` that a file gives to an axis."""
    if isinstance(tree, dict):
        return {k: with_ranges_listed(v, f"{key}.{k}".lstrip(".")) for k, v in tree.items()}
    if isinstance(tree, str) and tree.startswith("range(") and _AXIS.fullmatch(key):
        return for_hydra([f"{key}={tree}"])[0].value()
    return tree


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
    return [(f"{key}={value}", _suffix(key, value)) for value in _swept_values(text, parsed)]


def _as_list(text: str, sweep: Override) -> Override:
    """Without --multirun, only a range on one of the study's axes may have several values."""
    key, values = text.partition("=")[0], _swept_values(text, sweep)
    if not _AXIS.fullmatch(key.lstrip("+")):
        raise InputError(f"{text} has several values; add --multirun for a store each")
    if not isinstance(span := sweep.value(), RangeSweep):
        raise InputError(
            f"{text} has several values; write a list as '{key}=[{','.join(values)}]', or add "
            "--multirun for a store each"
        )
    # By rounding, Hydra's range(0.1,0.4,0.1) has 0.30000000000000004, and 0.4 too.
    kept = [f"{float(value):.12g}" for value in values if label(float(value)) != span.stop]
    return _parse(f"{key}=[{','.join(kept)}]", multirun=False)


def _swept_values(text: str, sweep: Override) -> list[str]:
    if not sweep.is_discrete_sweep() or sweep.value_type is ValueType.GLOB_CHOICE_SWEEP:
        raise InputError(f"{text} cannot be swept; list the values, or use range(...)")
    values = list(itertools.islice(sweep.sweep_string_iterator(), _MOST_VALUES + 1))
    if not 0 < len(values) <= _MOST_VALUES:
        raise InputError(f"{text} must have from 1 to {_MOST_VALUES:,} values")
    return list(dict.fromkeys(map(unmasked, values)))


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
        value = re.sub(r"^\[(range\([^()]*\))\]$", r"\1", value)
        spellings = _spellings(bare, value, multirun)
    if column := _COLUMN.fullmatch(bare):
        bare = column[1] + _masked(r"^\d|[^A-Za-z\d_]", column[2])
    if bare == "policy":  # The config keeps a place for it, so there is nothing to add.
        key = bare
    elif _OPEN.match(bare):
        key = f"++{bare}"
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
