"""A simulated trial that is updated in place, and only at the tests that a stage measures.

A `State` is made anew for all the tests at each stage, though most get nothing after the first.
The arithmetic here is the same, step for step, and so are the bits.
"""

import math

import numpy as np

from pipeline.models.two_group.belief import log_likelihood_ratio
from pipeline.models.two_group.draws import GaussianDraw
from pipeline.models.two_group.model import TwoGroups
from pipeline.models.two_group.table_solver import TableSolver
from pipeline.models.two_group.units_table import Cells, TableSpec, cell_in, row_after
from pipeline.numerics.checks import Floats
from pipeline.numerics.jit import jit


class InPlaceTrial:
    """It begins after a first stage that gave `each` units to every test.

    `evidence` has the tests' units so far, their log-odds and their means, and changes with them.
    """

    def __init__(
        self, problem: TwoGroups, solver: TableSolver, draw: GaussianDraw, each: float
    ) -> None:
        self._solver, self._draw, self._rounds = solver, draw, 1
        numbers, self._cells = np.empty((3, problem.n)), np.empty(problem.n, np.uint32)
        model = problem.columns, problem.noise_var, solver.table.spec
        self._given = *model, draw.means, numbers, self._cells
        self._in_table = _first_stage(*self._given, draw.noise(0), each)
        self.evidence = numbers.view()
        self.evidence.setflags(write=False)  # As a state's is, or kernels would compile twice.

    def allocate(self, budget: float, share: float) -> tuple[Floats, Cells] | None:
        """See `TableSolver.allocate`."""
        return self._solver.allocate(self._cells, budget, share) if self._in_table else None

    def measure(self, units: Floats, tests: Cells, is_last: bool = False) -> None:
        noise = self._draw.noise(self._rounds)
        self._in_table = _later_stage(*self._given, noise, units, tests, is_last)
        self._rounds += 1


@jit
def _first_stage(
    prior: Floats,
    noise_var: float,
    spec: TableSpec,
    means: Floats,
    evidence: Floats,
    cells: Cells,
    noise: Floats,
    each: float,
) -> bool:
    """Returns whether the table has a cell for every test."""
    start, mu0, mu1, var0, var1 = prior[0, 0], prior[1, 0], prior[2, 0], prior[3, 0], prior[4, 0]
    sd, row, log_cost = math.sqrt(noise_var / each), row_after(spec, each), spec.log_cost
    spent, log_odds, mean = evidence[0], evidence[1], evidence[2]
    for i in range(cells.size):
        y = means[i] + noise[i] * sd
        odds = start + log_likelihood_ratio(each / noise_var, y, mu0, mu1, var0, var1)
        spent[i], log_odds[i], mean[i], cells[i] = each, odds, y, cell_in(row, odds + log_cost)
    return bool(row < spec.rows)


@jit
def _later_stage(
    prior: Floats,
    noise_var: float,
    spec: TableSpec,
    means: Floats,
    evidence: Floats,
    cells: Cells,
    noise: Floats,
    units: Floats,
    tests: Cells,
    is_last: bool,
) -> bool:
    """Returns what `_first_stage` does. Three short loops are faster than one long one."""
    start, mu0, mu1, var0, var1 = prior[0, 0], prior[1, 0], prior[2, 0], prior[3, 0], prior[4, 0]
    spent, log_odds, mean, last = evidence[0], evidence[1], evidence[2], 0
    for j in range(tests.size):
        i = tests[j]
        reading = means[i] + noise[i] * math.sqrt(noise_var / units[i])
        spent[i] += units[i]
        mean[i] += (reading - mean[i]) * (units[i] / spent[i])
    for j in range(tests.size):
        i = tests[j]
        precision = spent[i] / noise_var
        log_odds[i] = start + log_likelihood_ratio(precision, mean[i], mu0, mu1, var0, var1)
    if is_last:  # No plan follows, so the cells are left as they were.
        return False
    for j in range(tests.size):
        i = tests[j]
        row = row_after(spec, spent[i])
        cells[i], last = cell_in(row, log_odds[i] + spec.log_cost), max(last, row)
    return bool(last < spec.rows)
