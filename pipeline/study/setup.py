"""From a study's spec to the worlds that its trials run in, reading the user's files on the way."""

import hashlib
import warnings
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from pipeline.errors import InputError, InputWarning
from pipeline.models.two_group.belief import FIELDS, Belief
from pipeline.models.two_group.bound import check_applies
from pipeline.models.two_group.model import Problem
from pipeline.policies.interface import Policy
from pipeline.policies.screening import DistilledSensing, SequentialThresholding
from pipeline.policies.uniform import Uniform
from pipeline.simulation.batch import Arm
from pipeline.simulation.worlds import Fold, World
from pipeline.study.spec import PolicySpec, Study, label


@dataclass(frozen=True)
class Setup:
    """The folds for each p0, and the settings that results must share to share a store."""

    folds: dict[float, tuple[Fold, ...]]
    settings: dict[str, Any]


def set_up(study: Study) -> Setup:
    settings = {f"model.{name}": value for name, value in asdict(study.model).items()}
    settings |= {"seed": study.seed, "whole_units": study.whole_units, "max_units": study.max_units}
    folds, from_files = _replayed(study) if study.replay else _simulated(study)
    if optimal := study.policy("optimal"):
        for site in folds.values():
            check_applies(site[0].scored.problem, max(optimal.stages))
    return Setup(folds, settings | {"data": None, "data.folds": None} | from_files)


def arms_of(spec: PolicySpec) -> list[Arm]:
    policy: Policy | bytes | None = None
    bayesian = spec.kind.endswith("b")
    if spec.kind == "na":
        policy = Uniform()
    elif spec.kind in ("ds", "dsb"):
        policy = DistilledSensing(bayesian, **spec.settings)
    elif spec.kind in ("st", "stb"):
        policy = SequentialThresholding(bayesian, **spec.settings)
    elif spec.kind == "own":
        policy = spec.pickled
    return [Arm(spec.label, stages, policy) for stages in spec.stages]


def _simulated(study: Study) -> tuple[dict[float, tuple[Fold, ...]], dict[str, Any]]:
    model, table, p0s, n = study.model, {}, study.p0, study.model.n
    from_files: dict[str, Any] = {}
    if model.priors is not None:
        from pipeline.tables.readers import read_priors  # Most studies read no file.

        frame = read_priors(model.priors)
        table = {name: frame[name].to_numpy() for name in FIELDS if name in frame}
        if n not in (None, len(frame)):
            raise InputError(
                f"model.n is {n}, but {model.priors} has {len(frame)} rows; leave n out"
            )
        n = len(frame)
        from_files = {"model.n": n, "model.priors": _digest(*table, *table.values())}
        if "p" in table and not np.isnan(table["p"]).any():
            p0s = (label(float(table["p"].mean())),)
            if p0s != study.p0:
                message = f"{model.priors} gives each test's p, so p0 is their mean, {p0s[0]:g}"
                warnings.warn(message, InputWarning, stacklevel=2)
    assert n is not None
    assert model.noise_var is not None
    folds: dict[float, tuple[Fold, ...]] = {}
    for p0 in p0s:
        fields = {"p": p0} | {name: getattr(model, name) for name in FIELDS[1:]}
        fields |= {name: np.where(np.isnan(own), fields[name], own) for name, own in table.items()}
        limits = study.whole_units, study.max_units
        world = World(Problem(Belief(**fields), n, model.noise_var, model.miss_cost, *limits))
        folds[p0] = (Fold(world, world),)
    return folds, from_files


def _replayed(study: Study) -> tuple[dict[float, tuple[Fold, ...]], dict[str, Any]]:
    from pipeline.campaign.recordings import cross_fit, read_recording

    assert study.replay is not None
    recording = read_recording(study.replay.readings, study.replay.labels)
    names = (*FIELDS[1:], "noise_var")
    given = {name: value for name in names if (value := getattr(study.model, name)) is not None}
    priors = {p0: given | {"p": p0} for p0 in study.p0} or {label(recording.labels.mean()): given}
    rest = study.model.miss_cost, study.max_units, study.replay.folds, study.seed
    folds = {p0: cross_fit(recording, prior, *rest) for p0, prior in priors.items()}
    most = np.minimum(recording.counts, study.max_units or np.inf).mean()
    if max(study.B) > most:
        message = f"the items can take {most:.4g} units on average, so a larger B spends only that"
        warnings.warn(message, InputWarning, stacklevel=2)
    return folds, {
        "model.n": len(recording.labels),
        "data": _digest(recording.values, recording.counts, recording.labels),
        "data.folds": study.replay.folds,
        "data.fitted_p0": not study.p0,
    }


def _digest(*parts: Any) -> str:
    """Identifies a table by its contents, so that moving or re-saving the file changes nothing."""
    content = b"".join(np.asarray(part).tobytes() for part in parts)
    return f"sha256:{hashlib.sha256(content).hexdigest()[:16]}"
