"""Checks on the arguments of the public functions."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pipeline.common.errors import InputError

Floats = NDArray[np.float64]
Flags = NDArray[np.bool_]
Integers = NDArray[np.int64]


def as_floats(name: str, values: ArrayLike) -> Floats:
    try:
        return np.array(values, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be numbers, not {values!r:.60}") from None


def finite(name: str, values: ArrayLike, low: float = -np.inf, high: float = np.inf) -> Floats:
    """A copy of `values` as floats, all of them finite and within [low, high]."""
    array = as_floats(name, values)
    good = np.isfinite(array) & (array >= low) & (array <= high)
    if not good.all():
        wanted = "finite"
        if np.isfinite(low):
            wanted = f"in [{low:g}, {high:g}]" if np.isfinite(high) else f"finite and >= {low:g}"
        raise InputError(f"{name} must be {wanted}, not {array[~good].flat[0]:g}")
    return array


def scalar(name: str, value: ArrayLike, low: float = -np.inf) -> float:
    array = finite(name, value, low)
    if array.ndim:
        raise InputError(f"{name} must be one number, not an array of shape {array.shape}")
    return float(array)


def positive(name: str, value: ArrayLike) -> float:
    number = scalar(name, value)
    if number <= 0:
        raise InputError(f"{name} must be above 0, not {number:g}")
    return number


def common_shape(**shapes: tuple[int, ...]) -> tuple[int, ...]:
    try:
        return np.broadcast_shapes(*shapes.values())
    except ValueError:
        listing = ", ".join(f"{name} {shape}" for name, shape in shapes.items() if shape)
        raise InputError(f"these shapes do not broadcast together: {listing}") from None
