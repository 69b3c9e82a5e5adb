"""The policies of a dataset as reports show them: their names, titles and stage counts."""

from collections import Counter
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from pipeline.policies.catalogue import POLICIES, Entry, family_of
from pipeline.store.schema import DONE
from pipeline.store.traits import traits_of


@dataclass(frozen=True)
class Contender:
    """A column of a table, or a line of a figure.

    Attributes:
        name: as in `contenders`: "na", "olfc-3" or "dsb".
        family: the policy, without a stage count or a varied setting.
        stages: None if it has no one stage count, being sequential or at its best.
        options: the (label, T) that it stands for. Only one that is `at_best` has several.
        given_title: the user's name for it.
        own: it is the user's, even if a built-in has the same label.
    """

    name: str
    family: str
    stages: int | None
    options: tuple[tuple[str, int], ...]
    at_best: bool = False
    sequential: bool = False
    given_title: str | None = None
    own: bool = False

    @property
    def entry(self) -> Entry | None:
        return None if self.own else POLICIES.get(self.family)

    def by_stages(self) -> list["Contender"]:
        """The same at each of its stage counts."""
        return [
            replace(self, stages=count, options=tuple(o for o in self.options if o[1] == count))
            for count in sorted({count for _, count in self.options})
        ]

    @property
    def family_title(self) -> str:
        title = self.given_title or (self.entry.title if self.entry else self.family)
        return title + " (sequential)" * self.sequential

    @property
    def title(self) -> str:
        if self.name == self.family:
            return self.family_title
        suffix = f" (T={self.stages})" if self.given_title else self.name.removeprefix(self.family)
        return self.family_title + suffix

    @property
    def heading(self) -> str:
        """For the terminal, where a built-in goes by the name that one types."""
        if self.given_title:
            return self.title.replace(" (sequential)", " (seq.)")
        return self.name + " (seq.)" * self.sequential


def entry_of(ds: xr.Dataset, label: str) -> Entry | None:
    return None if traits_of(ds).get(label, {}).get("own") else POLICIES.get(family_of(label))


def list_contenders(ds: xr.Dataset, among: xr.DataArray | None = None) -> list[Contender]:
    """Those with a cell `among` these, or else with a finished trial. The baselines come first."""
    among = ds["status"] == DONE if among is None else among
    ran = among.any([dim for dim in among.dims if dim not in ("policy", "T")])
    traits, found = traits_of(ds), dict[str, Contender]()
    for row, column in np.argwhere(ran.transpose("policy", "T").values):
        label, stages = str(ds["policy"].values[row]), int(ds["T"].values[column])
        own = traits.get(label, {})
        entry = None if own.get("own") else POLICIES.get(family_of(label))
        at_best, sequential = bool(entry and entry.at_best), bool(own.get("sequential"))
        family = family_of(label) if at_best else label
        plain = at_best or sequential or bool(entry and entry.stages)
        name = family if plain else f"{label}-{stages}"
        options = (*(found[name].options if name in found else ()), (label, stages))
        count = None if at_best or sequential else stages
        shown = at_best, sequential, own.get("title"), entry is None
        found[name] = Contender(name, family, count, options, *shown)
    first = [name for name in POLICIES if name in found and not found[name].sequential]
    last = [name for name, each in found.items() if each.sequential]
    order = dict.fromkeys([*first, *(name for name in found if name not in last), *last])
    return _told_apart([found[name] for name in order])


def _told_apart(contenders: list[Contender]) -> list[Contender]:
    uses = Counter({each.family: each.family_title for each in contenders}.values())
    return [
        replace(each, given_title=f"{each.given_title} [{each.family}]")
        if each.given_title and uses[each.family_title] > 1
        else each
        for each in contenders
    ]
