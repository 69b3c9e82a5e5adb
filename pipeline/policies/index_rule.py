"""Rules that look after every unit, and the compiling of their index."""

import math
import threading
import warnings
from abc import ABC, abstractmethod
from collections import namedtuple
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FunctionType
from typing import Any, NamedTuple

import cloudpickle
import numba
import numpy as np
from numpy.typing import ArrayLike

from pipeline.models.state import Problem, State
from pipeline.numerics.checks import Flags
from pipeline.numerics.tournament import INDEX, Ranking
from pipeline.policies.interface import PolicyError
from pipeline.policies.lines import line_of

_compiled: dict[tuple[FunctionType, bytes], Any] = {}  # By the method and its constants.
_compiling = threading.Lock()


class Record(NamedTuple):
    """One test's readings so far, with ratings scaled to run from 0 to 1.

    `distance` is from their mean to the nearest threshold. `variance` has the divisor `units`.
    """

    units: float
    mean: float
    distance: float
    variance: float


class IndexRule(ABC):
    """A fully sequential policy. Subclass it, and define `index`.

    Each test first gets one unit. Each further unit goes to the test of least index, with ties
    broken at random. Unless you define `decide`, each mean is then compared with the threshold.
    """

    _tabulated = False

    @abstractmethod
    def index(self, test: Record) -> float:
        """From `test.units`, `.mean`, `.distance` and `.variance`, and the numbers on `self`.

        It is compiled if it keeps to arithmetic, `math` and NumPy.
        """

    def decide(self, state: State) -> Flags:
        return line_of(state.problem).answers(state.mean) & (state.spent > 0)

    def allocate(self, state: State) -> ArrayLike:
        raise PolicyError("an index rule looks after every unit, so it cannot plan a stage")

    @contextmanager
    def ranking(self, problem: Problem, native: Any = None) -> Iterator[Ranking]:
        """`native` is the `native_index` of an identical rule, which saves compiling this one."""
        line, errors = line_of(problem), list[BaseException]()

        def interpreted(*record: float) -> float:
            try:
                return float(self.index(Record(*record)))
            except BaseException as error:  # It cannot pass through compiled code.
                errors.append(error)
                return math.nan

        native = native or native_index(self)
        low, high = line.scale or (0, 1)
        pointer = INDEX(interpreted if isinstance(native, str) else native.address)
        boundaries = np.broadcast_to(line.boundaries, (problem.n, 2)).astype(np.float64, order="C")
        try:
            yield Ranking(pointer, boundaries, float(low), float(high - low), self._tabulated)
        except PolicyError:
            if errors:
                raise errors[0] from None
            raise


def native_index(rule: IndexRule) -> Any:
    """The rule's index as a C function, or else a text that says why it cannot be one."""
    function = type(rule).index
    if not isinstance(function, FunctionType) or numba.config.DISABLE_JIT:
        return "it is not a plain method"
    named = (name for name in function.__code__.co_names if name[0] != "_")
    constants = {name: getattr(rule, name) for name in named if hasattr(rule, name)}
    constants = {name: value for name, value in constants.items() if not callable(value)}
    key = function, cloudpickle.dumps(constants)
    with _compiling:
        if key not in _compiled:
            _compiled[key] = _compile(function, constants)
    return _compiled[key]


def _compile(function: Callable[..., float], constants: dict[str, Any]) -> Any:
    method = numba.njit(error_model="numpy")(function)
    frozen = namedtuple("Constants", constants)(**constants)

    def index(units: float, mean: float, distance: float, variance: float) -> Any:
        try:
            return method(frozen, Record(units, mean, distance, variance))
        except Exception:  # A C function would print it, and return 0.
            return math.nan

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", numba.NumbaWarning)
            return numba.cfunc("f8(f8, f8, f8, f8)", error_model="numpy")(index)
    except Exception as error:  # numba raises many kinds.
        lines = (line for line in str(error).splitlines() if not line.startswith("Failed in"))
        return next(filter(None, lines), type(error).__name__)[:120]
