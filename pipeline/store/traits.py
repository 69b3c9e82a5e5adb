"""What a store records of each policy besides its trials."""

from typing import Any

import xarray as xr

from pipeline.common.usercode.settings import CODE
from pipeline.store.schema import decoded


def traits_of(ds: xr.Dataset) -> dict[str, dict[str, Any]]:
    """By label: any `title`, whether it is `sequential`, and whether it is the user's `own`."""
    traits: dict[str, dict[str, Any]] = decoded(ds.attrs, "traits", {})
    for label, settings in decoded(ds.attrs, "policies", {}).items():
        if CODE in settings:
            traits[label] = traits.get(label, {}) | {"own": True}
    return traits


def is_sequential(ds: xr.Dataset, label: str) -> bool:
    return bool(decoded(ds.attrs, "traits", {}).get(label, {}).get("sequential"))
