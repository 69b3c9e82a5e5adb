"""The plan of a real experiment: its items, their prior, and the budget."""

import inspect
import os
from collections.abc import Hashable, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
import yaml

from pipeline import fields
from pipeline.errors import InputError
from pipeline.models.recording import Recording, read_recording
from pipeline.models.two_group.belief import FIELDS, Belief
from pipeline.models.two_group.model import TwoGroups
from pipeline.tables.readers import Source, read_items

_RANGES = {"p": (0, 1), "mu0": (), "mu1": (), "var0": (0,), "var1": (0,)}


class Plan:
    """What `plan.yaml` holds. Every table may be a file's path or a DataFrame.

    Args:
        items: the items' names, or a table with `item` and any prior fields that vary.
        prior: `p`, `mu0`, `mu1`, `var0` and `var1`, wherever `items` does not give them.
        noise_var: the variance of one unit's reading.
        budget: total units. `size` and `decide` need neither this nor `stages`.
        max_units: the most for one item, over all stages.
        pilot: `readings` and `labels` of labelled replicates, to calibrate on.

    Raises:
        ValueError: naming the field, or the file and row, that is wrong.
    """

    def __init__(
        self,
        *,
        items: Source | Sequence[str],
        prior: Mapping[str, float] | None = None,
        noise_var: float = 1.0,
        miss_cost: float = 1.0,
        budget: float | None = None,
        stages: int | None = None,
        whole_units: bool = True,
        max_units: float | None = None,
        pilot: Mapping[str, Source] | None = None,
    ) -> None:
        self.budget = fields.optional(fields.number, "budget", budget, 0)
        self.stages = fields.optional(fields.whole, "stages", stages, 1, fields.MOST_STAGES)
        defaults = fields.section("prior", {} if prior is None else prior, FIELDS)
        whole = fields.flag("whole_units", whole_units)
        model = (
            fields.positive("noise_var", noise_var),
            fields.positive("miss_cost", miss_cost),
            whole,
            fields.optional(fields.number, "max_units", max_units, 1 if whole else 1e-9),
        )
        self._pilot = None
        if pilot is not None:
            self._pilot = fields.section("pilot", pilot, ("readings", "labels"))
            for key, source in self._pilot.items():
                if not isinstance(source, str | os.PathLike | pd.DataFrame):
                    raise InputError(f"pilot.{key} must name a file; calibrating needs both")
        table = read_items(_as_table(items))
        if len(table) > fields.MOST_TESTS:
            raise InputError(f"items has {len(table):,} rows; the limit is {fields.MOST_TESTS:,}")
        self.items: list[str] = table["item"].tolist()
        belief = Belief(*(_field(name, table, defaults[name]) for name in FIELDS))
        self.problem = TwoGroups(belief, len(table), *model)

    @classmethod
    def read(cls, path: str | os.PathLike[str]) -> Self:
        """Read a plan from YAML. The files that it names are looked for beside it."""
        try:
            # Given bytes, YAML honours a byte-order mark. Other code pages can only matter in a
            # comment or a file's name, and a wrong name is reported.
            content = Path(path).read_bytes()
            utf16 = content[:2] in (b"\xff\xfe", b"\xfe\xff")
            given = yaml.load(content if utf16 else content.decode(errors="replace"), _StrictLoader)
            plan = fields.section("", given, inspect.signature(cls).parameters)
            folder = Path(path).parent
            plan["items"] = _beside(folder, plan["items"])
            if isinstance(plan["pilot"], dict):
                plan["pilot"] = {key: _beside(folder, name) for key, name in plan["pilot"].items()}
            return cls(**{k: v for k, v in plan.items() if v is not None or k == "items"})
        except OSError as error:
            raise InputError(f"{path} cannot be read: {error.strerror}") from None
        except yaml.YAMLError as error:
            mark = getattr(error, "problem_mark", None)
            place = f", line {mark.line + 1}" if mark else ""
            cause = getattr(error, "problem", None) or "this is not YAML text"
            raise InputError(f"{path}{place}: {cause}") from None
        except InputError as error:
            raise InputError(f"{path}: {error}") from None

    @cached_property
    def pilot(self) -> Recording | None:
        return None if self._pilot is None else read_recording(**self._pilot)


class _StrictLoader(yaml.SafeLoader):
    """Refuses a repeated key, and reads 010 as ten and 1:30 as text, where YAML 1.1 would not."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Hashable, Any]:
        seen = []
        for key, _ in node.value:
            if key.value in seen:
                raise yaml.MarkedYAMLError(
                    problem=f"{key.value} is given twice", problem_mark=key.start_mark
                )
            seen.append(key.value)
        return super().construct_mapping(node, deep)


for _tag in ("int", "float"):  # The checks in `fields` read numbers from their text.
    _StrictLoader.add_constructor(f"tag:yaml.org,2002:{_tag}", lambda _, node: node.value)


def _beside(folder: Path, name: Any) -> Any:
    return folder / Path(name).expanduser() if isinstance(name, str) else name


def _as_table(items: Any) -> Source:
    if isinstance(items, str | os.PathLike | pd.DataFrame):
        return items
    if not isinstance(items, Sequence | pd.Series | pd.Index | np.ndarray):
        raise InputError("items must name a table with a column `item`")
    return pd.DataFrame({"item": list(items)})


def _field(name: str, table: pd.DataFrame, default: Any) -> Any:
    own = table[name].to_numpy() if name in table else np.array(np.nan)
    if not np.isnan(own).any():
        return own
    if default is None:
        raise InputError(f"prior.{name} is needed, unless every item has its own {name}")
    return np.where(np.isnan(own), fields.number(f"prior.{name}", default, *_RANGES[name]), own)
