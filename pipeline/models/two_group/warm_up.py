"""Tiny calls with the types of real ones, by which another process compiles for this one.

Each has the kernels that the caller would wait for longest, and leaves the others to it.
"""

import math

import numpy as np

from pipeline.models.two_group.lagrangian import bracket
from pipeline.models.two_group.lookup import Solver
from pipeline.models.two_group.program import rehearse_kernels
from pipeline.models.two_group.risk import foreseen_loss, risks_after


def warm_up(table: bool, solver: bool, program: bool) -> None:
    if table:
        Solver((0.0, 1.0, 0.0, 1.0, 0.0, math.inf), False).fund(np.zeros(1000, np.uint32), 1.0)
    if solver:
        tests, one, frozen = np.ones((1, 5)), np.ones(1), np.ones(1)
        frozen.flags.writeable = False  # As a state's arrays are.
        bracket(tests, 1.0, np.zeros((2, 1)), False, 0.0, 1.0)
        risks_after(tests, one)
        room = one.copy(), np.empty(1, np.uint32)
        foreseen_loss(np.ones((5, 1)), frozen, frozen, frozen, one, 1.0, 1.0, *room)
    if program:
        # A caller that does not calibrate first is compiling the first ones already.
        rehearse_kernels(in_order=table or solver)
