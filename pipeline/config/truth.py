"""The keys under `truth`: what generates the data, where that is not what policies are told."""

from collections.abc import Collection, Mapping
from dataclasses import asdict
from typing import Any

from pipeline.common import fields
from pipeline.common.errors import InputError
from pipeline.models.catalogue import ModelSpec
from pipeline.study.spec import Truth


def truth_of(
    node: Any, model: ModelSpec, keys: Mapping[str, Any], typed: Collection[str], replay: bool
) -> Truth | None:
    """`model` was checked from these `keys`, of which the `typed` were overrides."""
    given = fields.section("truth", {} if node is None else node, ("p0", *keys, "noise_df"))
    given = {key: value for key, value in given.items() if value is not None}
    if not given:
        return None
    if replay:
        raise InputError(f"in a replay the data are the truth; leave truth.{next(iter(given))} out")
    p0 = fields.optional(fields.number, "truth.p0", given.get("p0"), 0, 1)
    df = fields.optional(fields.number, "truth.noise_df", given.get("noise_df"))
    if df is not None and df <= 2:
        raise InputError(f"truth.noise_df must be above 2, to have a variance, not {df:g}")
    told = asdict(model)  # type: ignore[call-overload]
    changed = {key: _merged(told[key], given[key]) for key in keys if key in given}
    try:
        actual = type(model).checked({**keys, **changed}, False, typed)
    except InputError as error:
        raise InputError(str(error).replace("model.", "truth.")) from None
    return Truth(actual, None if p0 is None else fields.label(p0), df, tuple(given))


def _merged(told: Any, given: Any) -> Any:
    """A section's later keys qualify its first, as `args` do a `distribution`, and go with it."""
    if not (isinstance(told, Mapping) and isinstance(given, Mapping)):
        return given
    first = next(iter(told))
    return {**told, **given} if given.get(first, told[first]) == told[first] else given
