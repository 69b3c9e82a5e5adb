"""Reading a plan's YAML file."""

import os
import warnings
from collections.abc import Collection, Hashable
from pathlib import Path
from typing import Any

import yaml

from pipeline.common import fields
from pipeline.common.errors import InputError, InputWarning

# Left blank, one of these would silently change the answer. The others just mean "none".
_NEVER_BLANK = ("noise_var", "miss_cost", "whole_units", "kind", "fdr")


def read_plan(path: str | os.PathLike[str], keys: Collection[str]) -> dict[str, Any]:
    """The keys that the file gives. The files that it names are looked for beside it."""
    try:
        # Given bytes, YAML honours a byte-order mark. Other code pages can only matter in a
        # comment or a file's name, and a wrong name is reported.
        content = Path(path).read_bytes()
        utf16 = content[:2] in (b"\xff\xfe", b"\xfe\xff")
        loader = _StrictLoader(content if utf16 else content.decode(errors="replace"))
        plan = fields.section("", loader.get_single_data(), keys)
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}") from None
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        place = f", line {mark.line + 1}" if mark else ""
        cause = getattr(error, "problem", None) or "this is not YAML text"
        raise InputError(f"{path}{place}: {cause}") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    for key, line in loader.blanks:
        blank = f"{path}, line {line}: {key} is blank"
        if key in _NEVER_BLANK:
            raise InputError(f"{blank}. Fill it in, or delete the line to take the default")
        message = f"{blank}, which is read as not given. Fill it in, or delete the line"
        warnings.warn(message, InputWarning, stacklevel=3)
    folder, pilot = Path(path).parent, plan["pilot"]
    plan["items"], plan["pilot"] = _beside(folder, plan["items"]), _beside(folder, pilot)
    if isinstance(pilot, dict):
        plan["pilot"] = {key: _beside(folder, name) for key, name in pilot.items()}
    return {key: value for key, value in plan.items() if value is not None}


class _StrictLoader(yaml.SafeLoader):
    """Refuses a repeated key, and reads 010 as ten and 1:30 as text, where YAML 1.1 would not."""

    def __init__(self, text: str | bytes) -> None:
        super().__init__(text)
        self.blanks: list[tuple[str, int]] = []  # Keys with nothing after them, and their lines.

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Hashable, Any]:
        seen = []
        for key, value in node.value:
            if key.value in seen:
                raise yaml.MarkedYAMLError(
                    problem=f"{key.value} is given twice", problem_mark=key.start_mark
                )
            seen.append(key.value)
            if key.value == "items" and isinstance(value, yaml.SequenceNode):
                for name in value.value:  # Else no, null and 2024-09-02 would be renamed.
                    name.tag = "tag:yaml.org,2002:str"
            if value.tag.endswith(":null") and value.value == "":
                self.blanks.append((key.value, key.start_mark.line + 1))
        return super().construct_mapping(node, deep)


for _tag in ("int", "float"):  # The checks in `fields` read numbers from their text.
    _StrictLoader.add_constructor(f"tag:yaml.org,2002:{_tag}", lambda _, node: node.value)


def _beside(folder: Path, name: Any) -> Any:
    return folder / Path(name).expanduser() if isinstance(name, str) else name
