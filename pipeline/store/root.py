"""A store's root metadata, and the ledger beside it.

The ledger lists the chunks that have been written, which tells a lost chunk from one that never
was. It also keeps a spare of the root's attributes, and they have checksums. So the loss of either
file is noticed, and mended from the other.
"""

import json
import zlib
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from pipeline.common.errors import InputError
from pipeline.store.arrays import METADATA, ZSTD, decompressed
from pipeline.store.files import Files
from pipeline.store.location import LEDGER, Location
from pipeline.store.schema import FORMAT, FORMAT_VERSION

LOST, CORRUPT = "is lost", "is corrupt"


@dataclass
class Root:
    """`consolidated` has each array's metadata, if the last writer left in good order."""

    attributes: dict[str, Any] = field(default_factory=dict)
    consolidated: dict[str, Any] | None = None
    written: set[str] | None = None  # None where there is no ledger.
    damage: dict[str, str] = field(default_factory=dict)
    is_copy: bool = False  # Written by xarray, in a layout of its own.


def read_root(location: Location, any_version: bool = False) -> Root | None:
    """None if nothing is there yet. Raises InputError for all but a store that can be read."""
    with location.reading():
        try:
            root = _read(location.files)
            if root is None and not location.entries():
                return None
        except NotADirectoryError:
            root = None
    if root is None:
        raise InputError(f"{location} exists and is not a study's store; choose another store")
    version = root.attributes["format_version"]
    if version > FORMAT_VERSION and not any_version:
        raise InputError(
            f"store {location} has format version {version}, and this release reads up to "
            f"{FORMAT_VERSION}; upgrade the package"
        )
    return root


def write_root(
    files: Files, attributes: Mapping[str, Any], consolidated: Mapping[str, Any] | None = None
) -> None:
    header = {"zarr_format": 3, "node_type": "group", "attributes": dict(attributes)}
    if consolidated:
        inline = {"kind": "inline", "must_understand": False, "metadata": consolidated}
        header["consolidated_metadata"] = inline
    files.write({METADATA: json.dumps(header, indent=2).encode()})


def write_ledger(files: Files, attributes: Mapping[str, Any], written: Collection[str]) -> None:
    ledger = json.dumps({"attributes": attributes, "written": sorted(written)})
    files.write({LEDGER: bytes(ZSTD.encode(ledger.encode()))})


def with_checksums(attributes: Mapping[str, Any], names: Collection[str]) -> dict[str, Any]:
    """Only the attributes that the writer sets are covered, so users may add their own."""
    covered = {*json.loads(attributes.get("checksums", "{}")), *names}
    sums = {name: zlib.crc32(attributes[name].encode()) for name in sorted(covered)}
    return {**attributes, "checksums": json.dumps(sums)}


def parsed(content: bytes | None) -> dict[str, Any]:
    """Empty for a file that is absent or is not a JSON object."""
    with suppress(ValueError):
        if isinstance(found := json.loads(content or b""), dict):
            return found
    return {}


def _read(files: Files) -> Root | None:
    content, packed, ledger = files.read(METADATA), files.read(LEDGER), {}
    with suppress(ValueError):
        ledger = parsed(decompressed(packed)) if packed else {}
    header = parsed(content)
    attributes = header.get("attributes") if content else parsed(files.read(".zattrs"))
    written = set(ledger["written"]) if ledger else None
    if _is_ours(attributes):
        assert attributes is not None
        if attributes["format_version"] > FORMAT_VERSION:
            return Root(attributes)
        if not ledger and _is_copy(files, attributes):
            return Root(attributes, is_copy=True)
        consolidated = (header.get("consolidated_metadata") or {}).get("metadata")
        if not {"variables", "checksums"} & set(attributes):  # Format 1 has neither.
            return Root(attributes, consolidated)
        if _is_intact(attributes):
            damage = {} if ledger else {LEDGER: LOST if packed is None else CORRUPT}
            return Root(attributes, consolidated, written, damage)
    if not ledger:
        return None
    just_begun = content is None and not written  # A new store's ledger is written first.
    damage = {} if just_begun else {METADATA: LOST if content is None else CORRUPT}
    return Root(ledger["attributes"], None, written, damage)


def _is_ours(attributes: Any) -> bool:
    return (
        isinstance(attributes, dict)
        and attributes.get("format") == FORMAT
        and isinstance(attributes.get("format_version"), int)
    )


def _is_copy(files: Files, attributes: Mapping[str, Any]) -> bool:
    """`load` leaves `axes` out, and xarray gives each array of floats a `_FillValue`."""
    if "axes" not in attributes or files.read(METADATA) is None:
        return True
    return "_FillValue" in parsed(files.read(f"p0/{METADATA}")).get("attributes", {})


def _is_intact(attributes: Mapping[str, Any]) -> bool:
    try:
        recomputed = with_checksums(attributes, ())["checksums"]
    except (ValueError, KeyError, TypeError, AttributeError):
        return False
    return recomputed == attributes.get("checksums") and "numerics_version" in attributes
