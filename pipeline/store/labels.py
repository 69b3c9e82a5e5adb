"""Axes whose labels are found by the values that they were rounded from."""

from collections.abc import Hashable
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from pipeline.common.fields import label as rounded


class Labels(pd.Index):
    """An index of floats in which a value finds the label that it equals to 12 digits.

    It is a pandas index and not an xarray one, because xarray refuses to align indexes of two
    types, and users combine results with arrays of their own.
    """

    @classmethod
    def of(cls, values: Any, name: Hashable) -> Self:
        return cls._simple_new(np.array(values, float), name=name)  # type: ignore[attr-defined,no-any-return]

    def __reduce__(self) -> tuple[Any, ...]:
        return self.of, (self.to_numpy(), self.name)

    def __contains__(self, key: Any) -> bool:
        return super().__contains__(self._label(key))

    def get_loc(self, key: Any) -> Any:
        return super().get_loc(self._label(key))

    def get_indexer(self, target: Any, *rest: Any, **options: Any) -> Any:
        if np.asarray(target).dtype.kind == "f":
            target = np.array([self._label(value) for value in target], float)
        return super().get_indexer(target, *rest, **options)

    def slice_locs(self, start: Any = None, end: Any = None, step: Any = None) -> Any:
        return super().slice_locs(self._label(start), self._label(end), step)

    def append(self, other: Any) -> Any:
        return _kept(super().append(other))

    def union(self, other: Any, sort: Any = None) -> Any:
        return _kept(super().union(other, sort))

    def intersection(self, other: Any, sort: Any = False) -> Any:
        return _kept(super().intersection(other, sort))

    def _label(self, key: Any) -> Any:
        if not isinstance(key, float | np.floating) or super().__contains__(key):
            return key
        labels = self.to_numpy()
        near = labels[np.abs(labels - key) <= 1e-10 * abs(float(key))]
        return next((label for label in near if rounded(label) == rounded(float(key))), key)


def _kept(index: "pd.Index[Any]") -> "pd.Index[Any]":
    return Labels.of(index, index.name) if index.dtype == np.float64 else index


def with_forgiving_axes(ds: xr.Dataset) -> xr.Dataset:
    floats = {dim: index for dim, index in ds.indexes.items() if index.dtype == np.float64}
    return ds.assign_coords({dim: Labels.of(index, dim) for dim, index in floats.items()})
