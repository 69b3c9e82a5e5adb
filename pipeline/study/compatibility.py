"""Whether a study may add to a store, and the record that it leaves there."""

import math
import sys
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from pipeline.errors import InputError, InputWarning
from pipeline.fields import MOST_STORED_TRIALS
from pipeline.fingerprint import NUMERICS_VERSION
from pipeline.results import schema
from pipeline.results.schema import DONE, FAILED, Axes
from pipeline.results.writer import Writer
from pipeline.study.provenance import cleaned, now, record_of
from pipeline.study.setup import Setup
from pipeline.study.spec import PolicySpec, Study
from pipeline.terminal import say
from pipeline.usercode.first_digest import first_settings, is_first
from pipeline.usercode.identity import changes, without_secrets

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
    if changed := changes(schema.decoded(writer.attributes, "settings"), setup.settings):
        raise InputError(f"store {writer.location} was made with {changed}; {remedy}")
    size = math.prod(
        schema.shape_of(schema.grown(writer.axes, axes_of(study, setup)), schema.TRIAL)
    )
    if size > MOST_STORED_TRIALS:
        raise InputError(
            f"store {writer.location} would grow to {size:,} places for trials, and holds up to "
            f"{MOST_STORED_TRIALS:,}; lower seeds, or choose another store"
        )
    stored = schema.decoded(writer.attributes, "policies")
    kept = (p for p in study.policies if p.label in stored.keys() - set(study.overwrite or ()))
    return [p.label for p in kept if _admit_policy(p, stored[p.label], study, writer)]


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
    if "code" in policy.settings:
        status = writer.read("status")[writer.axes["policy"].index(policy.label)]
        if not (status == DONE).any():
            return False
        only_code = not changes({**stored, "code": None}, {**wanted, "code": None})
        if only_code and (status == FAILED).any():  # This is the mend that its failure asked for.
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
        rows = np.isin(writer.axes["policy"], study.overwrite)
        erased = np.count_nonzero(writer.read("status")[rows] == DONE)
        say(f"Erasing {erased:,} trials of {', '.join(study.overwrite)}, at every p0, B and T")
        writer.forget(study.overwrite)
    old = writer.attributes
    runs = [cleaned(run) for run in schema.decoded(old, "provenance")] if old else []
    stored = schema.decoded(old, "policies") if old else {}
    policies = {label: without_secrets(settings) for label, settings in stored.items()}
    record = record_of(study)
    writer.describe(
        numerics_version=NUMERICS_VERSION,
        axes=schema.grown(writer.axes, axes_of(study, setup)),
        settings=setup.settings,
        policies=policies | {policy.label: policy.settings for policy in study.policies},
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
    )
    writer.fit_arrays()


def finish(writer: Writer, **facts: Any) -> None:
    *earlier, run = schema.decoded(writer.attributes, "provenance")
    writer.describe(provenance=[*earlier, run | {"ended": now()} | facts])
    writer.settle()
