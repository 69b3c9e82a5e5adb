"""What a run does to its store before its first trial and after its last."""

from typing import Any

import numpy as np

from pipeline.common.fingerprint import NUMERICS_VERSION
from pipeline.common.terminal import counted, say
from pipeline.common.usercode.settings import without_secrets
from pipeline.store import migrate, schema
from pipeline.store.schema import DONE
from pipeline.store.writer import Writer
from pipeline.study.check.verdict import Mends
from pipeline.study.compatibility import axes_of, settings_of
from pipeline.study.provenance import now, record_of
from pipeline.study.setup import Setup
from pipeline.study.spec import Study


def has_room(study: Study, setup: Setup, writer: Writer) -> bool:
    """Whether the store keeps all that it has, and has a place for all that the study makes."""
    return (
        bool(writer.axes)
        and not study.overwrite
        and schema.grown(writer.axes, axes_of(study, setup)) == writer.axes
        and {*setup.metrics, *(name for name, _ in setup.kept)} <= writer.variables.keys()
    )


def is_current(study: Study, setup: Setup, writer: Writer) -> bool:
    """Whether the store already describes this study, so that `begin` would add only a record."""
    return (
        writer.settled
        and has_room(study, setup, writer)
        and _traits(study, writer) == schema.decoded(writer.attributes, "traits", {})
    )


def begin(study: Study, setup: Setup, writer: Writer, mends: Mends, **facts: Any) -> None:
    """Make room in the store for the study, erasing what it asked to overwrite."""
    if study.overwrite is True:
        _erase_all(writer)
    elif writer.attributes and (study.overwrite or any(mends)):
        # All this comes before the store takes the new code for its own.
        writer.describe()
        writer.fit_arrays()
        labels = [policy.label for policy in study.policies if policy.label in study.overwritten]
        metrics = [name for name in setup.metrics if name in (*study.overwritten, *mends.metrics)]
        _erase(labels, metrics, setup, writer)
        for label in mends.preparations:
            _forget_preparation(label, writer)
        for label in mends.policies:
            writer.mark_mended(label)
    old = writer.attributes
    runs = [migrate.without_credentials(run) for run in schema.decoded(old, "provenance", [])]
    stored = schema.decoded(old, "policies", {})
    policies = {label: without_secrets(settings) for label, settings in stored.items()}
    record = record_of(study) | facts
    writer.describe(
        numerics_version=NUMERICS_VERSION,
        axes=schema.grown(writer.axes, axes_of(study, setup)),
        settings=settings_of(setup, writer),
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


def finish(writer: Writer, **facts: Any) -> None:
    *earlier, run = schema.decoded(writer.attributes, "provenance")
    writer.describe(provenance=[*earlier, run | {"ended": now()} | facts])
    writer.settle()


def _traits(study: Study, writer: Writer) -> dict[str, dict[str, Any]]:
    """A title stays until another is given."""
    traits = schema.decoded(writer.attributes, "traits", {})
    for policy in study.policies:
        title = policy.title or traits.get(policy.label, {}).get("title")
        own = {"title": title, "sequential": policy.sequential}
        traits[policy.label] = {key: value for key, value in own.items() if value}
    return {label: own for label, own in traits.items() if own}


def _erase_all(writer: Writer) -> None:
    if writer.axes:
        done = writer.read("status") == DONE
        labels = ", ".join(sorted(writer.axes["policy"]))
        say(f"Erasing all of {writer.location}: {counted(done.sum(), 'trial')} of {labels}")
    elif writer.attributes:
        say(f"Erasing all of {writer.location}, whose trials this release cannot count")
    writer.erase()


def _erase(labels: list[str], metrics: list[str], setup: Setup, writer: Writer) -> None:
    done = writer.read("status") == DONE
    if labels:
        erased = counted(done[np.isin(writer.axes["policy"], labels)].sum(), "trial")
        say(f"Erasing {erased} of {', '.join(labels)}, at every p0, B and T")
    for name in filter(writer.variables.__contains__, metrics):
        having = counted((done & ~np.isnan(writer.read(name))).sum(), "trial")
        say(f"Erasing the metric {name} from {having}, which otherwise stay")
    if labels or metrics:
        kept = [name for (name, _), (owner, _) in setup.kept.items() if owner in labels]
        writer.forget(labels, [*metrics, *kept])


def _forget_preparation(label: str, writer: Writer) -> None:
    """What the old code kept may stay only beside trials that were run with it."""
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
