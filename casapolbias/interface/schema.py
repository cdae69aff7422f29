"""A task as its XML file describes it."""

from __future__ import annotations

import importlib
import textwrap
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any, Callable, Mapping, NamedTuple
from xml.etree import ElementTree

TASKS = ("polbias", "polflux", "polplot", "polrm")
_PARSERS: dict[str, Callable[[str], Any]] = {"int": int, "double": float, "bool": lambda text: text == "True"}


class Condition(NamedTuple):
    """When a sub-parameter applies."""

    parent: str
    value: str
    equal: bool


@dataclass(frozen=True)
class Parameter:
    """One parameter of a task: its types, default, help and limits."""

    name: str
    types: tuple[str, ...]
    """CASA's names, such as 'double' and 'stringVec'."""
    default: Any
    summary: str
    description: str
    choices: tuple[str, ...]
    minimum: float | None
    must_exist: bool
    conditions: tuple[Condition, ...]

    def applies(self, values: Mapping[str, Any]) -> bool:
        """False for a sub-parameter that the other values hide."""
        return not self.conditions or any(
            (str(values[parent]).strip().lower() == value) == equal
            for parent, value, equal in self.conditions
        )


@dataclass(frozen=True)
class Task:
    """A task with its parameters, in the order of the XML."""

    name: str
    category: str
    summary: str
    paragraphs: tuple[str, ...]
    parameters: Mapping[str, Parameter]
    returns: str
    example: str

    @property
    def defaults(self) -> dict[str, Any]:
        """The default of each parameter."""
        return {name: parameter.default for name, parameter in self.parameters.items()}

    @property
    def positional(self) -> list[str]:
        """The input, and the output if it follows. The rest go by name, so that their order may change."""
        first, second, *_ = self.parameters
        return [first, second] if second.endswith("file") else [first]

    @property
    def required(self) -> list[str]:
        """The parameters that have no default."""
        return [name for name in self.positional if name != "plotfile"]


@lru_cache(maxsize=None)
def load(name: str) -> Task:
    """Read a task from its XML file."""
    folder = Path(str(importlib.import_module("casapolbias.task_xml").__file__)).parent
    [task] = ElementTree.parse(folder / f"{name}.xml").getroot()
    parameters = [_parameter(element, task) for element in task.iterfind("{*}input/{*}param")]
    return Task(
        name=name,
        category=task.attrib["category"],
        summary=_text(task, "shortdescription"),
        paragraphs=tuple(
            " ".join(text.split()) for text in task.findtext("{*}description", "").split("\n\n")
        ),
        parameters={parameter.name: parameter for parameter in parameters},
        returns=_text(task, "returns"),
        example=textwrap.dedent(task.findtext("{*}example", "")).strip(),
    )


def _text(element: ElementTree.Element, tag: str) -> str:
    return " ".join(element.findtext(f"{{*}}{tag}", "").split())


def _parameter(element: ElementTree.Element, task: ElementTree.Element) -> Parameter:
    name = element.attrib["name"]
    types = tuple(str(kind.text) for kind in element.iterfind("{*}type")) or (element.attrib["type"],)
    [value] = element.iterfind("{*}value")
    kind = value.get("type", types[0])
    minimum = element.findtext("{*}allowed/{*}value[@range='min']")
    return Parameter(
        name=name,
        types=types,
        default=[item.text for item in value]
        if kind == "vector"
        else _PARSERS.get(kind, str)(value.text or ""),
        summary=_text(element, "shortdescription"),
        description=_text(element, "description"),
        choices=tuple(str(item.text) for item in element.iterfind("{*}allowed[@kind='enum']/{*}value")),
        minimum=None if minimum is None else float(minimum),
        must_exist=element.get("mustexist") == "true",
        conditions=tuple(
            Condition(when.attrib["param"], case.attrib["value"], not case.tag.endswith("notequals"))
            for when in task.iterfind("{*}input/{*}constraints/{*}when")
            for case in when
            if case.find(f"{{*}}default[@param='{name}']") is not None
        ),
    )
