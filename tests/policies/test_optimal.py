import numpy as np
import pytest

from pipeline import Belief
from pipeline.models.two_group.model import TwoGroups
from pipeline.policies.olfc import Olfc
from pipeline.policies.optimal import Following
from pipeline.simulation.preparation import prepare_here
from pipeline.simulation.worlds import Simulated
from tests.support import paper_problem, standard_error, trials

N = 4000
CASES = {
    "paper": (paper_problem(0.01), 10, 4),
    "skips tests": (paper_problem(0.01), 0.3, 3),
    "twelve stages": (paper_problem(0.1, N), 5, 12),
    "overlap": (TwoGroups(Belief(0.3, 0, 1, 0.25, 0.25), N), 5, 3),
    "wide null above": (TwoGroups(Belief(0.2, 0, -1, 0.5, 0.05), N, 1, 3), 5, 3),
    "equal means": (TwoGroups(Belief(0.1, 1, 1, 0, 2), N), 5, 3),
    "offset": (TwoGroups(Belief(0.2, 1e6, 1e6 + 30, 4, 90), N, 400, 0.5), 5, 2),
    "classes": (
        TwoGroups(Belief(np.resize([0.5, 0.02], N), 0, np.resize([1, -2], N), 0, 0.06), N),
        3,
        3,
    ),
    "whole and capped": (paper_problem(0.1, N, whole_units=True, max_units=12), 5, 3),
}


@pytest.mark.parametrize("case", CASES)
def test_optimal_meets_the_bound_and_is_no_worse_than_olfc(case):
    problem, per_test, stages = CASES[case]
    program = problem.program(per_test * problem.n, stages)
    risks = trials(Following(program), problem, per_test, stages, 40)["risk"]
    allowance = 3 * standard_error(risks)
    assert (
        program.bound - program.error - allowance < risks.mean() < 1.02 * program.bound + allowance
    )
    if stages <= 4:
        olfc = prepare_here(Olfc(3), Simulated(problem), per_test, stages, 0)
        excess = risks - 1.005 * trials(olfc, problem, per_test, stages, 40)["risk"]
        assert excess.mean() < 2 * standard_error(excess)
