"""The bodies of a site's tasks: thin calls into the layers below."""

from typing import Any

import numpy as np

from pipeline.inference.checks import Integers
from pipeline.models.two_group.bound import Program, bound_limit, solve_program
from pipeline.simulation.batch import Arm, Batch, Results, run_batch
from pipeline.simulation.calibration import Choice
from pipeline.simulation.trial import total_budget
from pipeline.simulation.worlds import Fold

Folds = tuple[Fold, ...]


def trials(
    folds: Folds,
    per_test: float,
    arms: tuple[Arm, ...],
    root_seed: int,
    seeds: Integers,
    *prepared: Choice | Program,
) -> Results:
    return run_batch(Batch(folds, per_test, arms, root_seed, seeds.tolist()), *prepared)


def program(folds: Folds, fold: int, per_test: float, stages: int) -> Program:
    problem = folds[fold].scored.problem
    return solve_program(problem, total_budget(problem, per_test), stages)


def bound(solved: Program) -> dict[str, float]:
    """The two numbers that the driver stores, so that the tables stay on the workers."""
    return {"bound": solved.bound, "bound_error": solved.error}


def limit(folds: Folds, per_test: float) -> dict[str, float]:
    problem = folds[0].scored.problem
    return {"bound_limit": bound_limit(problem, total_budget(problem, per_test))}


def betas(*choices: Choice) -> dict[str, Any]:
    """What the store keeps of the folds' choices. With several, `beta` is their mean."""
    shares = np.array([choice.betas for choice in choices])
    curves = np.array([choice.candidates for choice in choices]).reshape(len(choices), -1, 2)
    stored = {"beta": shares.mean(axis=0)}
    if len(choices) == 1:
        return stored | {"beta_candidate": curves[0, :, 0], "beta_objective": curves[0, :, 1]}
    # Each fold refines around its own best share; the curve is that of the shares all tried.
    common = sorted(set.intersection(*(set(curve[:, 0]) for curve in curves)))
    total = [sum(dict(choice.candidates)[beta] for choice in choices) for beta in common]
    return stored | {"fold_beta": shares, "beta_candidate": common, "beta_objective": total}


def same(value: Any) -> Any:
    return value
