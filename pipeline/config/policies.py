"""From the names in `policies` and the settings under `policy` to one spec a label."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from pipeline.common import fields
from pipeline.common.errors import InputError
from pipeline.policies.catalogue import POLICIES, family_of
from pipeline.study.spec import PolicySpec

_LABEL = re.compile(r"[A-Za-z][\w.-]*")


def policy_specs(
    config: Mapping[str, Any], model: str, objects: Mapping[str, object], folders: Sequence[Path]
) -> tuple[PolicySpec, ...]:
    """`objects` are ready-made policies, which join those that the config names."""
    nodes = config["policy"]
    if not isinstance(nodes, Mapping):
        raise InputError(
            "policy holds each policy's settings; to choose policies, write policies=[...]"
        )
    targeted = (k for k, node in nodes.items() if isinstance(node, Mapping) and "_target_" in node)
    own = {*objects, *targeted}
    built_in = {name for name, entry in POLICIES.items() if not (entry.yields and name in own)}
    for name, node in nodes.items():
        if name in built_in:
            own_stages = () if POLICIES[name].stages else ("T",)
            fields.section(f"policy.{name}", node, (*own_stages, *POLICIES[name].settings))
        elif not isinstance(node, Mapping) or name not in own:
            hint = "; a policy of your own needs a _target_"
            raise InputError(fields.unknown("policy", name, POLICIES) + hint)
    for name in own:
        if family_of(name) in built_in or not _LABEL.fullmatch(name):
            raise InputError(
                f"{name!r} cannot name a policy of your own; avoid the built-ins' names, start "
                "with a letter, and use only letters, digits, '_', '.' and '-'"
            )
    study_stages = _stages("T", config["T"])
    named = config["policies"] if isinstance(config["policies"], list) else [config["policies"]]
    specs: dict[str, PolicySpec] = {}
    for name in fields.several(fields.text, "policies", [*named, *objects]):
        family = family_of(name)
        if family not in (*POLICIES, *nodes, *objects):
            raise InputError(fields.unknown("policy", name, [*POLICIES, *nodes]))
        node = dict(nodes.get(family, {}))
        given = node.pop("T", None)
        stages = study_stages if given is None else _stages(f"policy.{family}.T", given)
        if family in built_in:
            specs |= {spec.label: spec for spec in _built_in(name, stages, node, model)}
        else:
            specs[name] = _own(name, stages, node, objects, folders)
    return _titled(specs, config.get("titles"), [*POLICIES, *nodes, *specs])


def _titled(specs: Mapping[str, PolicySpec], node: Any, known: list[str]) -> tuple[PolicySpec, ...]:
    titles = fields.flattened("titles", node)
    for name, title in titles.items():
        if name not in known:
            raise InputError("titles: " + fields.unknown("policy", name, known))
        titles[name] = fields.text(
            f"titles.{name}", title if isinstance(title, list) else str(title)
        )
    return tuple(
        replace(spec, title=titles.get(label, titles.get(family_of(label))))
        for label, spec in specs.items()
    )


def _stages(name: str, value: Any) -> tuple[int, ...]:
    return tuple(sorted(fields.several(fields.whole, name, value, 1, fields.MOST_STAGES)))


def _built_in(
    name: str, stages: tuple[int, ...], node: Mapping[str, Any], model: str
) -> Iterator[PolicySpec]:
    family = family_of(name)
    entry = POLICIES[family]
    if entry.models and model not in entry.models:
        able = [other for other, e in POLICIES.items() if not e.models or model in e.models]
        raise InputError(
            f"{family} does not run on the {model} model; choose from 'policies=[{','.join(able)}]'"
        )
    node = {**entry.defaults, **{key: each for key, each in node.items() if each is not None}}
    settings = {
        key: check(f"policy.{family}.{key}", node.get(key))
        for key, check in entry.settings.items()
        if key != entry.varied
    }
    variants = {family: settings}
    if key := entry.varied:
        given = node.get(key) if name == family else name.removeprefix(f"{family}-")
        values = fields.several(entry.settings[key], f"policy.{family}.{key}", given)
        variants = {f"{family}-{v}": settings | {key: v} for v in map(fields.label, values)}
    for label, chosen in variants.items():
        target, arguments = f"pipeline.policies.{entry.target}", {**entry.fixed, **chosen}
        counts = (entry.stages,) if entry.stages else stages
        yield PolicySpec(label, counts, target, arguments, chosen, entry.sequential)


def _own(
    name: str,
    stages: tuple[int, ...],
    node: dict[str, Any],
    objects: Mapping[str, object],
    folders: Sequence[Path],
) -> PolicySpec:
    from pipeline.config import own_policies  # Slow to import, and most studies have none.

    if name in objects:
        return own_policies.specify(name, objects[name], stages, None)
    target = fields.text(f"policy.{name}._target_", node.pop("_target_"))
    return own_policies.specify(name, own_policies.build(name, target, node, folders), stages, node)
