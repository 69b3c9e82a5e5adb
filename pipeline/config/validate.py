"""From a composed config to a `Study`, refusing bad input before anything is started or touched."""

import os
import pkgutil
from collections.abc import Mapping, Sequence
from dataclasses import fields as dataclass_fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pipeline.common import fields
from pipeline.common.errors import InputError
from pipeline.common.fields import (
    MOST_STORED_TRIALS,
    flag,
    label,
    number,
    optional,
    section,
    several,
    text,
    whole,
)
from pipeline.config.cluster import cluster_spec
from pipeline.config.likelihood import given_likelihood, named_likelihood
from pipeline.config.policies import policy_specs
from pipeline.config.truth import truth_of
from pipeline.models.catalogue import MODELS, ModelSpec
from pipeline.study.spec import MetricSpec, Replay, Study, Trial, Truth
from pipeline.tables.keys import KEYS, TableKeys

if TYPE_CHECKING:
    from pipeline.common.usercode.registration import UserCode

MOST_SEEDS = 1_000_000
_KEYS = (
    *("name", "store", "figures", "policies", "p0", "B", "T", "seeds", "seed", "precision"),
    *(
        "whole_units",
        "max_units",
        "fdr",
        "batch",
        "overwrite",
        "check",
        "rerun",
        "data",
        "model",
        "truth",
        "policy",
        "titles",
        "metrics",
        "vary",
        "cluster",
    ),
)


def study_of(
    config: dict[str, Any],
    overrides: Sequence[str],
    folders: Sequence[Path],
    objects: Mapping[str, object],
    functions: Mapping[str, object] | None = None,
    likelihood: object = None,
) -> Study:
    """`objects`, `functions` and `likelihood` are ready-made policies, metrics and likelihood."""
    if "experiment" in config:
        raise InputError("an experiment's file must begin with the line '# @package _global_'")
    top = section("", config, _KEYS)
    replay = _replay(top["data"], needed=top["p0"] is None)
    whole_units = flag("whole_units", top["whole_units"])
    if replay and not whole_units:
        raise InputError(
            "a replay reads whole replicates; use +experiment=replay, with whole_units=true"
        )
    p0 = () if replay and top["p0"] is None else several(number, "p0", top["p0"], 0, 1)
    family, model, truth = _model(top, replay is not None, overrides, folders, likelihood)
    study = Study(
        model=model,
        truth=truth,
        replay=replay,
        policies=policy_specs(top, family, objects, folders),
        metrics=_metrics(top["metrics"], functions, folders),
        p0=tuple(dict.fromkeys(map(label, p0))),
        B=tuple(dict.fromkeys(map(label, several(number, "B", top["B"], 0, 1e9)))),
        seeds=whole("seeds", top["seeds"], 1, MOST_SEEDS),
        seed=whole("seed", top["seed"], 0, 2**63),
        whole_units=whole_units,
        max_units=optional(number, "max_units", top["max_units"], 1 if whole_units else 1e-9),
        fdr=optional(fields.fraction, "fdr", top["fdr"]),
        batch=optional(whole, "batch", top["batch"], 1, MOST_STORED_TRIALS),
        precision=optional(fields.fraction, "precision", top["precision"]),
        store=text("store", top["store"]),
        overwrite=_overwrite(top["overwrite"]),
        figures=several(_figure, "figures", top["figures"]) if top["figures"] else (),
        cluster=cluster_spec(top["cluster"]),
        rerun=optional(_trial, "rerun", top["rerun"]),
        config=config,
        overrides=tuple(overrides),
        check=optional(_trials_to_check, "check", top["check"]),
        shared_code=_shared_code(model, truth),
    )
    _check_together(study)
    if study.rerun is None:
        _check_writable(study.store)
    return study


def _model(
    top: Mapping[str, Any],
    replay: bool,
    overrides: Sequence[str],
    folders: Sequence[Path],
    likelihood: object,
) -> tuple[str, ModelSpec, Truth | None]:
    """The model's family, its checked keys, and those of the truth."""
    if not isinstance(node := top["model"], Mapping):
        raise InputError(f"model must hold the model's keys, not {node!r:.60}")
    keys = dict(node)
    if (family := str(keys.pop("family", next(iter(MODELS))))) not in MODELS:
        raise InputError(fields.unknown("model.family", family, MODELS))
    spec = pkgutil.resolve_name(MODELS[family])
    known = [field.name for field in dataclass_fields(spec)]
    if replay:  # Its experiment sets to null whatever any model can fit.
        keys = {key: value for key, value in keys.items() if key in known or value is not None}
    typed = [
        key for key in known if any(o.lstrip("+").startswith(f"model.{key}=") for o in overrides)
    ]
    keys = section("model", keys, known)
    if likelihood is not None:
        if "likelihood" not in keys:
            raise InputError("a likelihood of your own needs 'model=groups'")
        keys["likelihood"] = given_likelihood(likelihood, folders)
    elif "likelihood" in keys:
        keys["likelihood"] = named_likelihood("model.likelihood", keys["likelihood"], folders)
    model = spec.checked(keys, replay, typed)
    return family, model, truth_of(top["truth"], model, keys, typed, replay, folders)


def _shared_code(model: ModelSpec, truth: Truth | None) -> dict[str, "UserCode"]:
    found = {"model.likelihood": vars(model).get("likelihood")}
    if truth is not None:
        found["truth._target_"] = truth.function
        if "likelihood" in truth.keys:
            found["truth.likelihood"] = vars(truth.model)["likelihood"]
    return {key: code for key, code in found.items() if not isinstance(code, str | None)}


def _metrics(
    nodes: Any, functions: Mapping[str, object] | None, folders: Sequence[Path]
) -> tuple[MetricSpec, ...]:
    if not nodes and not functions:
        return ()
    from pipeline.config.metrics import metric_specs  # Slow to import, and most studies have none.

    return metric_specs(nodes or {}, functions or {}, folders)


def _replay(node: Any, needed: bool) -> Replay | None:
    data = section("data", node, ("readings", "labels", "folds", *KEYS))
    keys = TableKeys.checked(**{key: data[key] for key in KEYS}, at="data.")
    if data["readings"] is None and data["labels"] is None and not (needed or keys.settings):
        return None
    if data["readings"] is None:
        raise InputError("data.readings is needed for a replay; give data.readings=FILE")
    files = text("data.readings", data["readings"]), optional(text, "data.labels", data["labels"])
    return Replay(*files, whole("data.folds", data["folds"], 2, 20), keys)


def _overwrite(value: Any) -> bool | tuple[str, ...]:
    if isinstance(value, list):
        return several(text, "overwrite", value)
    return flag("overwrite", value)


def _trials_to_check(name: str, value: Any) -> int:
    return MOST_SEEDS if value == "all" else whole(f"{name}, if not all,", value, 0, MOST_SEEDS)


def _figure(name: str, value: Any) -> str:
    if value not in fields.FIGURES:
        raise InputError(fields.unknown("figure", str(value), fields.FIGURES))
    return str(value)


def _trial(name: str, value: Any) -> Trial:
    if not isinstance(value, list) or len(value) != 5:
        raise InputError("rerun must be [policy,p0,B,T,seed], as in 'rerun=[olfc,0.1,10,3,0]'")
    return Trial(
        text("rerun's policy", value[0]),
        label(number("rerun's p0", value[1], 0, 1)),
        label(number("rerun's B", value[2], 0, 1e9)),
        whole("rerun's T", value[3], 1, fields.MOST_STAGES),
        whole("rerun's seed", value[4], 0, MOST_SEEDS),
    )


def _check_together(study: Study) -> None:
    labels = [policy.label for policy in study.policies]
    for name in study.overwritten:
        if name not in (known := [*labels, *(metric.name for metric in study.metrics)]):
            raise InputError(
                "overwrite: " + fields.unknown("policy in this study called", name, known)
            )
    stages = {stages for policy in study.policies for stages in policy.stages}
    size = len(labels) * max(len(study.p0), 1) * len(study.B) * len(stages) * study.seeds
    if size > MOST_STORED_TRIALS:
        raise InputError(
            f"policies × p0 × B × T × seeds is {size:,}, and a store holds up to "
            f"{MOST_STORED_TRIALS:,}; lower seeds, or split the study over several stores"
        )


def _check_writable(store: str) -> None:
    if "://" in store:
        return
    path = Path(store).expanduser().absolute()
    nearest = next(place for place in (path, *path.parents) if os.path.lexists(place))
    if not nearest.is_dir():
        raise InputError(
            f"store={store} cannot be written: {nearest} is not a folder; choose another"
        )
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise InputError(f"store={store} cannot be written: {nearest} is read-only; choose another")
