"""The keys under `truth`: what generates the data, where that is not what policies are told."""

import inspect
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pipeline.common import fields
from pipeline.common.errors import InputError
from pipeline.config.likelihood import named_likelihood
from pipeline.models.catalogue import ModelSpec
from pipeline.study.spec import Truth

if TYPE_CHECKING:
    from pipeline.common.usercode.registration import UserCode


# A user's function draws the means itself, so with one these can only be its arguments.
_OF_THE_MEANS = ("p0", "mu0", "mu1", "var0", "var1", "priors", "means", "means0", "means1")
OWN_KEYS = ("p0", "noise_df", "batch_sd", "stage_shift", "_target_")  # Besides the model's.


def truth_of(
    node: Any,
    model: ModelSpec,
    keys: Mapping[str, Any],
    typed: Collection[str],
    replay: bool,
    folders: Sequence[Path],
) -> Truth | None:
    """`model` was checked from these `keys`, of which the `typed` were overrides."""
    known, function = (*OWN_KEYS, *keys), None
    if isinstance(node, Mapping) and node.get("_target_") is not None and not replay:
        kept = set(known) - {"_target_", *_OF_THE_MEANS}
        own = {key: value for key, value in node.items() if key not in kept and value is not None}
        function, node = _function(own, folders), {key: node[key] for key in node if key in kept}
    given = fields.section("truth", {} if node is None else node, known)
    given = {key: value for key, value in given.items() if value is not None}
    if not (given or function):
        return None
    if replay:
        raise InputError(f"in a replay the data are the truth; leave truth.{next(iter(given))} out")
    p0 = fields.optional(fields.number, "truth.p0", given.get("p0"), 0, 1)
    df = fields.optional(fields.number, "truth.noise_df", given.get("noise_df"))
    if df is not None and df <= 2:
        raise InputError(f"truth.noise_df must be above 2, to have a variance, not {df:g}")
    told = asdict(model)  # type: ignore[call-overload]
    changed = {key: _merged(told[key], given[key]) for key in keys if key in given}
    if "likelihood" in changed:
        changed["likelihood"] = named_likelihood("truth.likelihood", given["likelihood"], folders)
    try:
        actual = type(model).checked({**keys, **changed}, False, typed)
    except InputError as error:
        raise InputError(str(error).replace("model.", "truth.")) from None
    sd = fields.number("truth.batch_sd", given.get("batch_sd", 0), 0)
    shift = fields.number("truth.stage_shift", given.get("stage_shift", 0))
    p0 = None if p0 is None else fields.label(p0)
    return Truth(actual, p0, df, tuple(given), function, sd, shift)


def _function(node: Mapping[str, Any], folders: Sequence[Path]) -> "UserCode":
    from pipeline.config.user_code import from_config  # Slow to import, and seldom needed.

    def check(function: Any) -> None:
        try:
            call = partial(function, None, None)  # It takes in the keywords of a partial.
            with suppress(ValueError):  # A compiled function may not tell its signature.
                inspect.signature(call.func).bind(*call.args, **call.keywords)
        except TypeError as error:
            raise InputError(
                f"truth._target_ must be a function(n, rng), and take any other keys under truth "
                f"but those of the readings' noise: {error}"
            ) from None

    return from_config("truth", node, folders, check)


def _merged(told: Any, given: Any) -> Any:
    """A section's later keys qualify its first, as `args` do a `distribution`, and go with it."""
    if not (isinstance(told, Mapping) and isinstance(given, Mapping)):
        return given
    first = next(iter(told))
    return {**told, **given} if given.get(first, told[first]) == told[first] else given
