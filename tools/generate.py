"""Writes the tasks' XML, `tasks/signatures.py` and `docs/reference/parameters.md` from `task_xml/source/`.

Run it as: python -m tools.generate
"""

from __future__ import annotations

import json
import re
import textwrap
from pathlib import Path

from casapolbias.casa.schema import TASKS, Parameter, Task, load_task

_ROOT = Path(__file__).resolve().parent.parent
_ANNOTATIONS = {
    "string": "str",
    "path": "str | PathLike",
    "int": "int",
    "double": "float",
    "bool": "bool",
    "record": "dict",
    "stringVec": "Sequence[str]",
    "pathVec": "Sequence[str | PathLike]",
    "intVec": "Sequence[int]",
    "doubleVec": "Sequence[float]",
}
_MODULE = f'''"""The tasks. Generated from task_xml/source/ by tools/generate.py: edit those."""

from __future__ import annotations

from os import PathLike
from typing import Any, Sequence

from ..casa.prompt import casa_task
from .call import call

__all__ = {json.dumps(TASKS)}
'''
_PAGE = """# Parameters

<!-- Generated from task_xml/source/ by tools/generate.py: edit those. -->

The names are the same in a script, at the CASA prompt and, as `--name`, in the shell. The input and
the output may come first without their names. `None` stands for the default. An arrow marks a
sub-parameter, which applies only with certain values of the parameter above it.
"""


def complete_xml() -> dict[Path, str]:
    """Each task's XML in CASA's format, with the shared parameters written out."""
    source = _ROOT / "task_xml" / "source"
    shared = (source / "shared.xml").read_text(encoding="utf-8")

    def written_out(match: re.Match[str]) -> str:
        [text] = re.findall(rf'<{match[1]} \w+="{match[2]}".*?</{match[1]}>', shared, re.S)
        return str(text)

    def expanded(name: str) -> str:
        text = (source / f"{name}.xml").read_text(encoding="utf-8")
        text = text.replace(
            "?>\n", f"?>\n<!-- Generated from source/{name}.xml by tools/generate.py. -->\n", 1
        )
        return _with_rare_as_sub_parameters(re.sub(r'<shared (param|when)="(\w+)"/>', written_out, text))

    return {source.parent / f"{name}.xml": expanded(name) for name in TASKS}


def _with_rare_as_sub_parameters(text: str) -> str:
    """Make the parameters that follow `showall` its sub-parameters."""
    if 'name="showall"' not in text:
        return text
    start = text.index("</param>", text.index('name="showall"'))
    rare = re.findall(r'<param name="(\w+)".*?(<value[^>]*/>|<value.*?</value>)', text[start:], re.S)
    defaults = "".join(f'            <default param="{name}">{value}</default>\n' for name, value in rare)
    when = f'  <when param="showall"><equals value="True">\n{defaults}        </equals></when>'
    rest = re.sub(r"(<param [^>]*)>", r'\1 subparam="true">', text[start:])
    return text[:start] + rest.replace("</constraints>", f"{when}\n      </constraints>")


def generated() -> dict[Path, str]:
    """The files that follow from the complete XML."""
    tasks = [load_task(name) for name in TASKS]
    return {
        _ROOT / "casapolbias" / "tasks" / "signatures.py": "\n\n".join([_MODULE, *map(_function, tasks)]),
        _ROOT / "docs" / "reference" / "parameters.md": "\n".join([_PAGE, *map(_section, tasks)]),
    }


def _function(task: Task) -> str:
    lines = ["@casa_task", f"def {task.name}("]
    for name, parameter in task.parameters.items():
        lines.append(f"    {name}: {_annotation(parameter)} = {_literal(parameter.default)},")
        lines += ["    *,"] * (name == task.positional[-1])
    parameters = "\n".join(f"{p.name}\n{_wrapped(_described(p), 4)}" for p in task.parameters.values())
    sections = {"Parameters": parameters, "Returns": _wrapped(task.returns), "Examples": task.example}
    parts = [f"{task.summary}.", *map(_wrapped, task.paragraphs)]
    parts += [f"{title}\n{'-' * len(title)}\n{text}" for title, text in sections.items()]
    body = '"""' + "\n\n".join(parts) + f'\n"""\nreturn call("{task.name}", locals())\n'
    return "\n".join([*lines, ") -> dict[str, Any]:", textwrap.indent(body, "    ")])


def _annotation(parameter: Parameter) -> str:
    types = ("string", "stringVec") if parameter.types == ("stringVec",) else parameter.types
    return " | ".join(_ANNOTATIONS[kind] for kind in types)


def _literal(value: object) -> str:
    return repr(value).replace("'", '"')


def _described(parameter: Parameter) -> str:
    choices = f" Choices: {', '.join(parameter.choices)}." if len(parameter.choices) > 3 else ""
    return parameter.description + choices


def _wrapped(text: str, indent: int = 0) -> str:
    return textwrap.indent(textwrap.fill(text, 96 - indent, break_on_hyphens=False), " " * indent)


def _section(task: Task) -> str:
    rows = ["| parameter | default | meaning |", "|---|---|---|"]
    for parameter in task.parameters.values():
        name = parameter.name
        default = "required" if name in task.required else f"`{parameter.default!r}`"
        meaning = _described(parameter).replace("<", "&lt;").replace("~", "\\~")
        rows.append(f"| {'↳ ' * bool(parameter.conditions)}`{name}` | {default} | {meaning} |")
    returns = _wrapped(f"**Returns.** {task.returns}".replace("*_", "\\*_"))
    parts = [f"## {task.name}", *map(_wrapped, task.paragraphs), f"```python\n{task.example}\n```"]
    return "\n\n".join([*parts, "\n".join(rows), returns]) + "\n"


if __name__ == "__main__":
    for step in (complete_xml, generated):
        for path, text in step().items():
            path.write_text(text, encoding="utf-8")
        load_task.cache_clear()  # importing the package has read the old XML
