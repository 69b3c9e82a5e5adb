"""The worlds of a study whose readings are simulated, from the model or from another truth."""

from dataclasses import asdict
from typing import Any

from pipeline.common.errors import InputError
from pipeline.models.catalogue import Limits
from pipeline.models.interface import Model
from pipeline.numerics.streams import SCORING
from pipeline.policies.interface import PolicyError
from pipeline.simulation.own_truth import OwnTruth
from pipeline.simulation.preparation import Folds
from pipeline.simulation.shared_errors import SharingErrors
from pipeline.simulation.worlds import Fold, Misjudged, Simulated
from pipeline.study.spec import Study

# A policy's readings and units would mean nothing if these were not as it is told.
_SHARED = ("n", "kind", "scale", "arms")


def simulated(study: Study, limits: Limits) -> tuple[dict[float, Folds], dict[str, Any]]:
    """The folds for each p0, and the settings that files and the truth have supplied.

    A truth that equals the model leaves no trace in either.
    """
    models, from_files = study.model.simulated(study.p0, limits)
    believed = {p0: Simulated(model) for p0, model in models.items()}
    folds: dict[float, Folds] = {p0: (Fold(world, world),) for p0, world in believed.items()}
    if (truth := study.truth) is None:
        return folds, from_files
    settings: dict[str, Any] = {}
    for p0, world in believed.items():
        p0s = (p0 if truth.p0 is None else truth.p0,)
        try:
            found, own_files = truth.model.simulated(p0s, limits, fixed=truth.keys)
        except InputError as error:
            raise InputError(f"in truth, {error}") from None
        told, actual = _settings(study.model, from_files), _settings(truth.model, own_files)
        differences = {key: value for key, value in actual.items() if value != told.get(key)}
        differences |= {} if p0s == (p0,) else {"p0": truth.p0}
        differences |= {} if truth.noise_df is None else {"noise_df": truth.noise_df}
        (model,) = found.values()
        _check(differences, model)
        if truth.function is not None:
            own = OwnTruth(world.problem, model, truth.function.serialized, truth.noise_df)
            _check_function(own, study.seed)
            folds[p0] = (Fold(own, world),)
        elif differences:
            folds[p0] = (Fold(Misjudged(world.problem, model, truth.noise_df), world),)
        shared = {"batch_sd": truth.batch_sd, "stage_shift": truth.stage_shift}
        if any(shared.values()):
            folds[p0] = (Fold(SharingErrors(world.problem, folds[p0][0].scored, **shared), world),)
        differences |= {key: value for key, value in shared.items() if value}
        settings |= {f"truth.{key}": value for key, value in differences.items()}
    return folds, from_files | settings


def _settings(spec: Any, from_files: dict[str, Any]) -> dict[str, Any]:
    return asdict(spec) | {key.removeprefix("model."): each for key, each in from_files.items()}


def _check_function(world: OwnTruth, root_seed: int) -> None:
    try:
        world.draw((root_seed, SCORING, 0, 0))
    except PolicyError as error:
        raise InputError(str(error)) from error.__cause__


def _check(differences: dict[str, Any], model: Model) -> None:
    for key in _SHARED:
        if key in differences:
            raise InputError(
                f"the truth's {key} is {differences[key]}, but it must be the model's, since any "
                f"experimenter knows it; change model.{key} instead"
            )
    if "noise_df" in differences and not model.draw((0,)).unit_sampler().is_gaussian:
        raise InputError(
            "truth.noise_df is for continuous readings, in the paper's model or the threshold "
            "model; leave it out"
        )
