"""What is known about each test, and how a reading changes it: equations (3), (5) and (6)."""

import math
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from pipeline.numerics.checks import Floats, as_floats, common_shape, finite, positive
from pipeline.numerics.jit import jit

FIELDS = ("p", "mu0", "mu1", "var0", "var1")


class Belief:
    """Each test is an alternative with probability `p`, and its mean is N(mu_h, var_h) given h.

    Scalars and arrays broadcast together. A belief never changes. It carries `log_odds`, so a
    probability too near 0 or 1 for a float still has a risk.

    Raises:
        ValueError: for `p` outside [0, 1], a negative variance, or a value that is not finite.
    """

    log_odds: Floats
    mu0: Floats
    mu1: Floats
    var0: Floats
    var1: Floats

    def __init__(
        self, p: ArrayLike, mu0: ArrayLike, mu1: ArrayLike, var0: ArrayLike, var1: ArrayLike
    ) -> None:
        fields = {
            "p": finite("p", p, 0, 1),
            "mu0": finite("mu0", mu0),
            "mu1": finite("mu1", mu1),
            "var0": finite("var0", var0, 0),
            "var1": finite("var1", var1, 0),
        }
        shape = common_shape(**{name: values.shape for name, values in fields.items()})
        with np.errstate(divide="ignore"):
            fields["log_odds"] = np.log(fields["p"]) - np.log1p(-fields["p"])
        vars(self).update({name: np.broadcast_to(a, shape) for name, a in fields.items()})

    @classmethod
    def _from_columns(cls, columns: Floats, shape: tuple[int, ...]) -> Self:
        belief = cls.__new__(cls)
        columns.flags.writeable = False
        for name, column in zip(("log_odds", *FIELDS[1:]), columns, strict=True):
            vars(belief)[name] = column.reshape(shape)
        return belief

    @cached_property
    def p(self) -> Floats:
        return np.broadcast_to(np.exp(-np.logaddexp(0, -self.log_odds)), self.shape)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.log_odds.shape

    def _columns(self, shape: tuple[int, ...] | None = None) -> Floats:
        """The five fields, log-odds first, as the rows of a new array with a column a test."""
        columns = np.empty((5, *(self.shape if shape is None else shape)))
        for row, field in enumerate((self.log_odds, self.mu0, self.mu1, self.var0, self.var1)):
            columns[row] = field
        return columns.reshape(5, -1)

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError("a Belief cannot be changed; make a new one, or call update()")

    def __repr__(self) -> str:
        shown = (np.array2string(getattr(self, name), threshold=6) for name in FIELDS)
        return f"Belief({', '.join(f'{n}={s}' for n, s in zip(FIELDS, shown, strict=True))})"


@jit
def log_likelihood_ratio(
    precision: float, y: float, mu0: float, mu1: float, var0: float, var1: float
) -> float:
    """log f¹(y) − log f⁰(y) by (6), for a reading whose noise has this precision."""
    keep0, keep1 = 1 / (1 + var0 * precision), 1 / (1 + var1 * precision)
    misfit = (y - mu0) * (y - mu0) * keep0 - (y - mu1) * (y - mu1) * keep1
    return 0.5 * (precision * misfit + math.log(keep1 / keep0))


@jit
def least_spent(spent: Floats) -> float:
    """The least of the first few tests' units. Usually that is what most tests have had."""
    least = spent[0]
    for i in range(min(spent.size, 32)):
        least = min(least, spent[i])
    return float(least)


@jit
def _update_in_place(columns: Floats, precision: Floats, y: Floats) -> None:
    for i in range(y.size):
        if precision[i] > 0:
            columns[0, i] += log_likelihood_ratio(
                precision[i], y[i], columns[1, i], columns[2, i], columns[3, i], columns[4, i]
            )
            for h in range(2):
                weight = columns[3 + h, i] * precision[i]
                columns[1 + h, i] += (y[i] - columns[1 + h, i]) * weight / (1 + weight)
                columns[3 + h, i] /= 1 + weight


def update(belief: Belief, u: ArrayLike, y: ArrayLike, noise_var: float = 1.0) -> Belief:
    """The posterior (5) after spending `u` units on each test and reading their mean, `y`.

    `y` is ignored where `u` is 0, and may be NaN there.

    Raises:
        ValueError: for negative `u`, a reading that is not finite, or `noise_var` not above 0.
    """
    units, readings = finite("u", u, 0), as_floats("y", y)
    shape = common_shape(belief=belief.shape, u=units.shape, y=readings.shape)
    precision = np.broadcast_to(units / positive("noise_var", noise_var), shape).flatten()
    readings = finite("y", np.where(units > 0, readings, 0))
    columns = belief._columns(shape)
    _update_in_place(columns, precision, np.broadcast_to(readings, shape).flatten())
    return Belief._from_columns(columns, shape)
