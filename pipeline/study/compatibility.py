"""Whether a study may add to a store, and the record that it leaves there."""

import math
import sys
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from pipeline.common.errors import InputError, InputWarning
from pipeline.common.fields import MOST_STORED_TRIALS
from pipeline.common.fingerprint import NUMERICS_VERSION
from pipeline.common.terminal import counted, say
from pipeline.common.usercode.first_digest import first_settings, is_first
from pipeline.common.usercode.identity import changes, without_secrets
from pipeline.store import schema
from pipeline.store.schema import DONE, FAILED, Axes
from pipeline.store.writer import Writer
from pipeline.study.provenance import cleaned, now, record_of
from pipeline.study.setup import Setup
from pipeline.study.spec import MetricSpec, PolicySpec, Study

_THIS_PYTHON = f"{sys.version_info.major}.{sys.version_info.minor}."


def admit(study: Study, setup: Setup, writer: Writer) -> list[str]:
    """Raise InputError, having changed nothing, if the study does not match the store.

    Returns the policies that are mended: their code has changed, and their trials are kept.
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
    made, wanted = schema.decoded(writer.attributes, "settings"), _settings(setup, writer)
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
    for metric in _changed_metrics(study, writer):
        _admit_metric(metric, writer)
    stored = schema.decoded(writer.attributes, "policies")
    kept = (p for p in study.policies if p.label in stored.keys() - set(_overwritten(study)))
    return [p.label for p in kept if _admit_policy(p, stored[p.label], study, writer)]


def is_current(study: Study, setup: Setup, writer: Writer) -> bool:
    """Whether the store already describes this study, so that `begin` would add only a record."""
    return (
        writer.settled
        and not study.overwrite
        and schema.grown(writer.axes, axes_of(study, setup)) == writer.axes
        and {*setup.metrics, *(name for name, _ in setup.kept)} <= writer.variables.keys()
        and _traits(study, writer) == schema.decoded(writer.attributes, "traits", {})
        and not (_changed_policies(study, writer) or _changed_metrics(study, writer))
    )


def _settings(setup: Setup, writer: Writer) -> dict[str, Any]:
    """A true p0 that equals this run's is no setting, unless the store has others beside it."""
    stored = schema.decoded(writer.attributes, "settings", {}).get("truth.p0")
    same = set(setup.folds) == {stored} and "truth.p0" not in setup.settings
    return setup.settings | ({"truth.p0": stored} if same else {})


def _model_keys(settings: Mapping[str, Any]) -> set[str]:
    return {key for key in settings if key.startswith("model.")}


def _traits(study: Study, writer: Writer) -> dict[str, dict[str, Any]]:
    """A title stays until another is given."""
    traits = schema.decoded(writer.attributes, "traits", {})
    for policy in study.policies:
        title = policy.title or traits.get(policy.label, {}).get("title")
        own = {"title": title, "sequential": policy.sequential}
        traits[policy.label] = {key: value for key, value in own.items() if value}
    return {label: own for label, own in traits.items() if own}


def _changed_policies(study: Study, writer: Writer) -> list[str]:
    """Version 0.1.0 recorded code in another way, and had no preparation for users' policies."""
    stored = schema.decoded(writer.attributes, "policies", {})
    known = (p for p in study.policies if p.label in stored and not is_first(stored[p.label]))
    return [policy.label for policy in known if changes(stored[policy.label], policy.settings)]


def _changed_metrics(study: Study, writer: Writer) -> list[MetricSpec]:
    stored = schema.decoded(writer.attributes, "metrics", {})
    known = (m for m in study.metrics if m.name in stored.keys() - set(_overwritten(study)))
    return [metric for metric in known if changes(stored[metric.name], metric.settings)]


def _overwritten(study: Study) -> tuple[str, ...]:
    return () if isinstance(study.overwrite, bool) else study.overwrite


def _admit_metric(metric: MetricSpec, writer: Writer) -> None:
    name, stored = metric.name, schema.decoded(writer.attributes, "metrics")[metric.name]
    if name not in writer.variables or np.isnan(writer.read(name)).all():
        return
    redo = f"'overwrite=[{name}]'"
    if _only_code(stored, metric.settings) and (writer.read("status") == FAILED).any():
        message = (
            f"the code of the metric {name} has changed since trials failed. Its old values "
            "are erased, and this study's trials run again to supply it"
        )
        warnings.warn(message, InputWarning, stacklevel=2)
        return
    raise InputError(
        f"store {writer.location} was made with "
        f"{changes(stored, metric.settings, f'metrics.{name}.')}; rename the metric, or pass "
        f"{redo} to compute it anew"
    )


def _only_code(stored: Mapping[str, Any], wanted: Mapping[str, Any]) -> bool:
    return not changes({**stored, "code": None}, {**wanted, "code": None})


def _admit_policy(
    policy: PolicySpec, stored: Mapping[str, Any], study: Study, writer: Writer
) -> bool:
    """Whether it is admitted as mended."""
    wanted = policy.settings
    if is_first(stored) and "original" in policy.arguments:
        wanted = _as_first_stored(policy, stored, study, writer)
    if not (changed := changes(stored, wanted, f"policy.{policy.label}.")):
        return False
    redo = f"'overwrite=[{policy.label}]'"
    if policy.is_own:
        status = writer.read("status")[writer.axes["policy"].index(policy.label)]
        if not (status == DONE).any():
            return False
        if _only_code(stored, wanted) and (status == FAILED).any():  # The mend that it asked for.
            message = (
                f"the code of {policy.label} has changed since it failed. Its finished trials are "
                f"kept; if the change affects them too, pass {redo}"
            )
            warnings.warn(message, InputWarning, stacklevel=2)
            return True
    raise InputError(
        f"store {writer.location} was made with {changed}; choose another store, "
        f"or pass {redo} to erase that policy's trials alone"
    )


def _as_first_stored(
    policy: PolicySpec, stored: Mapping[str, Any], study: Study, writer: Writer
) -> dict[str, Any]:
    """A user's policy as version 0.1.0 would describe it today."""
    node = study.config["policy"].get(policy.label, {})
    arguments = {key: value for key, value in node.items() if key not in ("_target_", "T")}
    wanted = first_settings(policy.arguments["original"], arguments if "_target_" in node else None)
    runs = schema.decoded(writer.attributes, "provenance")
    python = [run["versions"]["python"] for run in runs if policy.label in run["policies"]][-1]
    if wanted["code"] != stored["code"] and not python.startswith(_THIS_PYTHON):
        message = (
            f"the stored trials of {policy.label} were run under Python {python}, by a release "
            "whose record of the code cannot be checked under another. They are kept; if the "
            f"policy has been edited since, pass 'overwrite=[{policy.label}]'"
        )
        warnings.warn(message, InputWarning, stacklevel=2)
        wanted["code"] = stored["code"]
    return without_secrets(wanted)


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


def begin(study: Study, setup: Setup, writer: Writer) -> None:
    """Make room in the store for the study, erasing what it asked to overwrite."""
    if study.overwrite is True:
        writer.erase()
    elif study.overwrite and writer.attributes:
        writer.describe()
        writer.fit_arrays()
        labels = [policy.label for policy in study.policies if policy.label in study.overwrite]
        metrics = [name for name in setup.metrics if name in study.overwrite]
        erased = np.count_nonzero(
            writer.read("status")[np.isin(writer.axes["policy"], labels)] == DONE
        )
        if labels:
            say(f"Erasing {counted(erased, 'trial')} of {', '.join(labels)}, at every p0, B and T")
        if metrics:
            say(f"Erasing every value of {', '.join(metrics)}")
        writer.forget(labels, metrics)
    mended = [m.name for m in _changed_metrics(study, writer) if m.name in writer.variables]
    if mended:  # Before the store takes the new code, here and below.
        writer.describe()
        writer.fit_arrays()
        writer.forget([], mended)
    for label in _changed_policies(study, writer):
        _forget_preparation(label, writer)
    old = writer.attributes
    runs = [cleaned(run) for run in schema.decoded(old, "provenance")] if old else []
    stored = schema.decoded(old, "policies") if old else {}
    policies = {label: without_secrets(settings) for label, settings in stored.items()}
    record = record_of(study)
    writer.describe(
        numerics_version=NUMERICS_VERSION,
        axes=schema.grown(writer.axes, axes_of(study, setup)),
        settings=_settings(setup, writer),
        policies=policies | {policy.label: policy.settings for policy in study.policies},
        traits=_traits(study, writer),
        metrics=schema.decoded(old, "metrics", {}) | {m.name: m.settings for m in study.metrics},
        config=record["config"],
        provenance=[*runs, record],
    )
    cells = [(arm.label, arm.stages) for arm in setup.arms]
    writer.expect(cells, setup.folds, study.B, study.seeds, study.precision)
    writer.declare(
        {
            name: schema.Variable(("p0", "B", *dims), f"kept by {owner}", owner=owner)
            for (name, _), (owner, dims) in setup.kept.items()
        }
        | {name: schema.metric_variable(name) for name in setup.metrics}
    )
    writer.fit_arrays()


def _forget_preparation(label: str, writer: Writer) -> None:
    """What the old code kept may stay only beside trials that were run with it."""
    writer.fit_arrays()
    axes = writer.axes
    ran = (writer.read("status")[axes["policy"].index(label)] == DONE).any(-1)
    if not ran.any():
        writer.forget([label])
    for name, variable in writer.variables.items():
        if variable.owner == label:
            nothing = np.full(schema.shape_of(axes, variable.dims[3:]), np.nan)
            for i, j, k in np.argwhere(~ran):
                writer.add((axes["p0"][i], axes["B"][j]), axes["T"][k], **{name: nothing})
    writer.flush()


def finish(writer: Writer, **facts: Any) -> None:
    *earlier, run = schema.decoded(writer.attributes, "provenance")
    writer.describe(provenance=[*earlier, run | {"ended": now()} | facts])
    writer.settle()
