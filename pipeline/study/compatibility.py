"""Whether a study's settings allow it to add to a store. `check/` then compares its results."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from pipeline.common.errors import InputError
from pipeline.common.fields import MOST_STORED_TRIALS
from pipeline.common.fingerprint import NUMERICS_VERSION
from pipeline.common.usercode.settings import CODE, changes
from pipeline.store import migrate, schema
from pipeline.store.schema import DONE, Axes
from pipeline.store.writer import Writer
from pipeline.study.setup import Setup
from pipeline.study.spec import MetricSpec, PolicySpec, Study


def admit(study: Study, setup: Setup, writer: Writer) -> list[str]:
    """Raise InputError, having changed nothing, if the study's settings are not the store's.

    Returns the policies and metrics that may change theirs, since they have no results yet.
    """
    if not writer.attributes or study.overwrite is True:
        return []
    remedy = "choose another store, or pass overwrite=true to start this one afresh"
    made_with = writer.attributes["numerics_version"]
    if made_with != NUMERICS_VERSION:
        raise InputError(
            f"store {writer.location} has numerics version {made_with}, and this release has "
            f"{NUMERICS_VERSION}. It opens, but cannot grow; {remedy}"
        )
    made, wanted = migrate.settings(writer.attributes), settings_of(setup, writer)
    if changed := changes(made, wanted):
        if _model_keys(made) - _model_keys(wanted) and _model_keys(wanted) - _model_keys(made):
            changed = "another model"
        raise InputError(f"store {writer.location} was made with {changed}; {remedy}")
    size = math.prod(
        schema.shape_of(schema.grown(writer.axes, axes_of(study, setup)), schema.TRIAL)
    )
    if size > MOST_STORED_TRIALS:
        raise InputError(
            f"store {writer.location} would grow to {size:,} places for trials, and holds up to "
            f"{MOST_STORED_TRIALS:,}; lower seeds, or choose another store"
        )
    changed_specs = [spec for spec in continued(study, writer) if _changes(spec, writer)]
    for spec in changed_specs:
        is_built_in = isinstance(spec, PolicySpec) and not spec.is_own
        if is_built_in or has_results(spec, writer):
            raise InputError(
                f"store {writer.location} was made with {_changes(spec, writer)}; choose another "
                f"store, or pass {overwrite_of(study, [spec])}"
            )
    return [spec.name for spec in changed_specs]


def continued(study: Study, writer: Writer) -> list[PolicySpec | MetricSpec]:
    """The study's policies and metrics that the store already has, and that are not overwritten."""
    specs: list[PolicySpec | MetricSpec] = [*study.policies, *study.metrics]
    return [
        spec
        for spec in (specs if study.overwrite is not True else ())
        if spec.name not in study.overwritten and spec.name in _records(spec, writer)
    ]


def has_results(spec: PolicySpec | MetricSpec, writer: Writer) -> bool:
    if isinstance(spec, MetricSpec):
        return spec.name in writer.variables and not np.isnan(writer.read(spec.name)).all()
    return bool((writer.read("status")[writer.axes["policy"].index(spec.label)] == DONE).any())


def is_edited(spec: PolicySpec | MetricSpec, writer: Writer) -> bool | None:
    """Whether the user's files have changed since the last run, or None if that is not known."""
    old, new = _stored_settings(spec, writer).get(CODE, ""), spec.settings.get(CODE, "")
    return None if old is None or new is None else bool(old != new)


def overwrite_of(study: Study, specs: list[PolicySpec | MetricSpec]) -> str:
    """The remedy for changed policies and metrics."""
    names = ",".join(dict.fromkeys([*study.overwritten, *(spec.name for spec in specs)]))
    return f"'overwrite=[{names}]' to erase those results alone and compute them anew"


def settings_of(setup: Setup, writer: Writer) -> dict[str, Any]:
    """A true p0 that equals this run's is no setting, unless the store has others beside it."""
    stored = schema.decoded(writer.attributes, "settings", {}).get("truth.p0")
    same = set(setup.folds) == {stored} and "truth.p0" not in setup.settings
    return setup.settings | ({"truth.p0": stored} if same else {})


def _model_keys(settings: Mapping[str, Any]) -> set[str]:
    return {key for key in settings if key.startswith("model.")}


def _records(spec: PolicySpec | MetricSpec, writer: Writer) -> dict[str, Any]:
    attribute = "policies" if isinstance(spec, PolicySpec) else "metrics"
    return dict(schema.decoded(writer.attributes, attribute, {}))


def _stored_settings(spec: PolicySpec | MetricSpec, writer: Writer) -> dict[str, Any]:
    return migrate.comparable(_records(spec, writer)[spec.name], spec.settings)


def _changes(spec: PolicySpec | MetricSpec, writer: Writer) -> str:
    stored = _stored_settings(spec, writer)
    if isinstance(spec, MetricSpec):
        return changes(stored, spec.settings, f"metrics.{spec.name}.")
    if not spec.is_own:  # Its trials will show whether a setting that it has gained matters.
        stored = dict(spec.settings) | stored
    return changes(stored, spec.settings, f"policy.{spec.label}.")


def axes_of(study: Study, setup: Setup) -> Axes:
    stages = {stages for policy in study.policies for stages in policy.stages}
    stages |= {kept_at for _, kept_at in setup.kept if kept_at}
    axes = {
        "policy": sorted(policy.label for policy in study.policies),
        "p0": sorted(setup.folds),
        "B": sorted(study.B),
        "T": sorted(stages),
        "seed": study.seeds,
        "stage": max(stages),
        "candidate": schema.CANDIDATES,
    }
    folds = len(next(iter(setup.folds.values())))
    return axes | ({"fold": folds} if folds > 1 else {})
