"""The built-in policies: a line each. Light to import, for configs and figures."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from pipeline.common import fields

Check = Callable[[str, Any], Any]


@dataclass(frozen=True)
class Entry:
    """What a policy declares.

    Attributes:
        target: its class in this package, which takes `settings` and `fixed` by name.
        title, colours: how figures show it; with several colours, one for each T from 2.
        settings: a check for each of its keys under `policy.NAME`.
        varied: the setting whose values each make a label of their own, as in `st-0.7`.
        models: the families that it runs on, if not all.
        stages: its only stage count, if it has just one.
        at_best: reports show it at its best T and setting, instead of at each T.
        defaults: for the settings that conf/policy/builtin.yaml leaves out.
        sequential: it looks after every unit.
        yields: its name was once free, so a user's policy may still take it.
    """

    target: str
    title: str
    colours: tuple[str, ...]
    settings: Mapping[str, Check] = field(default_factory=dict)
    fixed: Mapping[str, Any] = field(default_factory=dict)
    varied: str | None = None
    models: tuple[str, ...] | None = None
    stages: int | None = None
    at_best: bool = False
    defaults: Mapping[str, Any] = field(default_factory=dict)
    sequential: bool = False
    yields: bool = False


def _trials(name: str, value: Any) -> int | None:
    return fields.optional(fields.whole, name, value, 1, 1_000_000)


def _candidates(check: Check) -> Check:
    """One number, or a list to choose from."""

    def checked(name: str, value: Any) -> Any:
        values = None if value is None else sorted(fields.several(check, name, value))
        return values[0] if values and len(values) == 1 else values

    return checked


_GROUPS = ("two_group", "groups")
_BLUES, _REDS = ("#74add1", "#2c7bb6", "#08306b"), ("#f4a0a0", "#de2d26", "#7f0000")
_PURPLES, _GREENS = ("#b2abd2", "#6a3d9a", "#3f007d"), ("#a1d99b", "#31a354", "#00441b")
_baseline = partial(Entry, models=_GROUPS, at_best=True)
_distilled = partial(
    _baseline,
    "screening.DistilledSensing",
    colours=("#e69f00",),
    settings={"decay": partial(fields.number, low=0.01, high=100)},
)
_thresholding = partial(
    _baseline,
    "screening.SequentialThresholding",
    colours=("#009e73",),
    settings={"rho": fields.fraction},
    varied="rho",
)


def _rival(
    target: str,
    title: str,
    colours: tuple[str, ...],
    settings: Mapping[str, Check] | None = None,
    defaults: Mapping[str, Any] | None = None,
    models: tuple[str, ...] | None = None,
) -> Entry:
    return Entry(
        target,
        title,
        colours,
        {**(settings or {}), "posterior": fields.flag},
        defaults={**(defaults or {}), "posterior": False},
        models=models,
        stages=1,
        sequential=True,
        yields=True,
    )


_ABOVE_ZERO, _FROM_ZERO = _candidates(fields.positive), _candidates(partial(fields.number, low=0))

POLICIES = {
    "na": Entry("uniform.Uniform", "NA", ("0.15",), stages=1),
    "olfc": Entry("olfc.Olfc", "OLFC", _BLUES, {"calibration_trials": _trials}, models=_GROUPS),
    "optimal": Entry("optimal.Optimal", "optimal", _REDS),
    "learnt": Entry("learnt.Learnt", "learnt", _PURPLES, models=("threshold",), yields=True),
    "halving": Entry("halving.Halving", "halving", _GREENS, models=("threshold",), yields=True),
    "ds": _distilled("DS", fixed={"bayesian": False}),
    "dsb": _distilled("DSB", fixed={"bayesian": True}),
    "st": _thresholding("ST", fixed={"bayesian": False}),
    "stb": _thresholding("STB", fixed={"bayesian": True}),
    "apt": _rival(
        "rivals.Apt", "APT", ("#a6761d",), {"epsilon": _FROM_ZERO}, defaults={"epsilon": 0.1}
    ),
    "lsa": _rival(
        "rivals.Lsa", "LSA", ("#17becf",), {"alpha": _ABOVE_ZERO}, defaults={"alpha": 1.35}
    ),
    "fwt": _rival("rivals.Fwt", "FWT", ("#e7298a",), {"noise_var": _ABOVE_ZERO}),
    "optkg": _rival("rivals.OptKg", "Opt-KG", ("#66a61e",), models=("threshold", "groups")),
}


def family_of(label: str) -> str:
    """The label without a varied setting's value: `st` for `st-0.7`."""
    match = re.fullmatch(r"(\w+)-[\d.][\d.e-]*", label)
    return match[1] if match and match[1] in POLICIES and POLICIES[match[1]].varied else label
