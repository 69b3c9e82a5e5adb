"""Each model as a thresholding bandit: the line that a test's mean reading is compared with."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pipeline.common.errors import InputError
from pipeline.models.state import Problem
from pipeline.models.two_group.model import TwoGroups
from pipeline.numerics.checks import Flags, Floats


class Line(NamedTuple):
    """`boundaries` are by [test, 2], with one row if all share them, and equal if there is one.

    Attributes:
        answers: from mean readings to decisions.
        scale: the least and the greatest reading, if there are such.
        noise_var: of one continuous reading, if it is told.
    """

    boundaries: Floats
    answers: Callable[[Floats], Flags]
    scale: tuple[int, int] | None = None
    noise_var: float | None = None


def line_of(problem: Problem) -> Line:
    if isinstance(problem, TwoGroups):
        return _midway(problem.columns[1], problem.columns[2])._replace(noise_var=problem.noise_var)
    from pipeline.models.grid.model import Threshold  # Slow to import.

    if not isinstance(problem, Threshold):
        return _between_groups(problem)
    question, groups = problem.question, problem.prior.known
    if problem.obstacle(1):
        raise InputError(
            "a sequential rule compares each item's mean with a fixed threshold, so it cannot run "
            "with model.top, model.bottom, model.bh or model.arms; choose from na, learnt and, for "
            "top or bottom, halving"
        )
    if question.boundaries:
        line = Line(np.array([question.boundaries])[:, [0, -1]], question.answers)
    else:
        assert groups is not None
        centres = (np.average(groups.means, weights=w) for w in (groups.null, groups.alternative))
        line = _midway(*map(np.atleast_1d, centres))
    return line._replace(scale=problem.kind.scale, noise_var=problem.kind.noise_var)


def _between_groups(problem: Problem) -> Line:
    from pipeline.models.grid.groups.model import Groups  # Slower still.

    assert isinstance(problem, Groups)
    family, centres = problem.prior.family, problem.prior.centres(problem.miss_cost)
    line, reading = _midway(centres[:1], centres[1:]), family.reading
    if reading.is_whole and np.isfinite([reading.low, reading.high]).all():
        return line._replace(scale=(int(reading.low), int(reading.high)))
    return line._replace(noise_var=family.variance_at(float(centres.mean())))


def _midway(null: Floats, alternative: Floats) -> Line:
    middle, side = (null + alternative) / 2, np.where(alternative >= null, 1, -1)
    return Line(np.column_stack([middle, middle]), lambda means: side * (means - middle) > 0)
