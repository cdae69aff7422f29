"""The tasks at CASA's prompt, with what `inp`, `go`, `default`, `tget` and `tput` expect of them.

At the prompt, parameters are global variables that all tasks share. Each call saves them in a `.last` file,
which has a line `name = value` for each parameter and then the call as a comment.
"""

from __future__ import annotations

import ast
import functools
import inspect
import os
import shutil
import sys
import tempfile
import textwrap
from contextlib import suppress
from pathlib import Path
from types import FrameType
from typing import Any, Callable, Dict, Mapping, TypeVar, cast

from ..errors import PolbiasError
from ..io.files import exists
from ..tasks.call import check_names
from .schema import Parameter, check_value, is_dask_client, load_task, to_builtin

Function = TypeVar("Function", bound=Callable[..., Any])

# The terminal styles of CASA's own `inp`.
_PARENT, _CHILD = "\x1b[1m\x1b[47m", "\x1b[92m"  # bold on grey, and green
_CHANGED, _INVALID = "\x1b[34m", "\x1b[91m"  # blue, and red
_RESET = "\x1b[0m"
_VALUE_WIDTH = 23
_INDENT = "   "  # of a sub-parameter


def save_last_file(path: str, task: str, values: Mapping[str, Any]) -> None:
    """Write the values of a call. The file appears whole or not at all."""
    texts = {name: _literal(value) for name, value in values.items()}
    width = max(map(len, texts))
    lines = [f"{name:<{width}} = {text}" for name, text in texts.items()]
    lines.append(f"#{task}( {','.join(f'{name}={text}' for name, text in texts.items())} )")
    target = Path(path).expanduser()
    with tempfile.TemporaryDirectory(prefix=".", dir=target.parent) as folder:
        whole = Path(folder, target.name)
        whole.write_text("\n".join(lines) + "\n", encoding="utf-8")
        os.replace(whole, target)


def read_last_file(path: str) -> dict[str, Any]:
    """Read the values of a .last file. It is parsed and not run, since it may come from someone else."""
    values = {}
    try:
        for statement in ast.parse(Path(path).expanduser().read_bytes()).body:
            if not isinstance(statement, ast.Assign):
                raise ValueError(f"line {statement.lineno} sets no parameter")
            names = [target.id for target in statement.targets if isinstance(target, ast.Name)]
            values.update(dict.fromkeys(names, ast.literal_eval(statement.value)))
    except (SyntaxError, ValueError) as error:
        raise PolbiasError(
            f"{path} cannot be read ({error}). Each line must be name = a plain value."
        ) from error
    return values


def _literal(value: Any) -> str:
    """A value as text that `read_last_file` can parse. One without a literal, such as NaN, is quoted."""

    def plain_record(item: Any) -> Any:
        return (
            {key: plain_record(part) for key, part in item.items()}
            if isinstance(item, dict)
            else to_builtin(item)
        )

    text = repr(value.scheduler.address if is_dask_client(value) else plain_record(value))
    try:
        ast.literal_eval(text)
    except (SyntaxError, ValueError):
        return repr(text)
    return text


def _shell() -> Any:
    """The running IPython, or None."""
    return sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None


def _variables() -> dict[str, Any]:
    """The prompt's globals, which all tasks share."""
    shell = _shell()
    return shell.user_ns if shell else vars(sys.modules["__main__"])


def _is_casa_prompt(caller: FrameType, has_arguments: bool) -> bool:
    """Whether a call was typed at CASA's prompt or made by `go`, and not by a script that CASA runs."""
    if "casashell" not in sys.modules or _shell() is None:  # CASA 6.5 imports casashell in any script
        return False
    is_typed = caller.f_globals is _variables() and caller.f_code.co_filename.startswith("<ipython")
    return is_typed or not has_arguments


class _Result(Dict[str, Any]):
    """A task's result, which IPython echoes with one line for each key: its tables were just printed."""

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        width = shutil.get_terminal_size().columns - 3
        lines = (f"{key!r}: {_brief(value)}" for key, value in self.items())
        cut = (line if len(line) <= width else f"{line[: width - 4]} ..." for line in lines)
        printer.text("{" + ",\n ".join(cut) + "}")

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(self),)  # a pickle then opens without this package


def _brief(value: Any) -> str:
    if isinstance(value, list) and value and isinstance(value[0], dict):
        return f"[... {len(value)} {'row' if len(value) == 1 else 'rows'} ...]"
    return repr(value)


def casa_task(function: Function, always_prompt: bool = False) -> Function:
    """Give a task's function all that casashell asks of a task.

    Called from a script it stays a plain function, which writes no .last file, unless `always_prompt` is set.
    """
    function = inspect.unwrap(function)
    schema, at_prompt = load_task(function.__name__), _PromptTask(function)

    @functools.wraps(function)
    def task(*arguments: Any, **keywords: Any) -> Any:
        check_names(schema, keywords)  # Python's own error would not suggest the right name
        if always_prompt or _is_casa_prompt(sys._getframe(1), bool(arguments or keywords)):
            return at_prompt(*arguments, **keywords)
        return function(*arguments, **keywords)

    methods = {name: getattr(at_prompt, name) for name in ("inp", "set_global_defaults", "tget", "tput")}
    vars(task).update(methods, _info_group_=schema.category, _info_desc_=schema.summary)
    return cast(Function, task)


class _PromptTask:
    """A task that keeps its parameters in the prompt's variables and in a .last file."""

    def __init__(self, function: Callable[..., dict[str, Any]]) -> None:
        self._function, self._task = function, load_task(function.__name__)

    def __call__(self, *arguments: Any, **keywords: Any) -> dict[str, Any]:
        """Run the task. With no argument it takes the prompt's variables; with any, it ignores them."""
        values = self._current_values()
        if arguments or keywords:
            given = inspect.signature(self._function).bind(*arguments, **keywords).arguments
            values = {**self._task.defaults, **{name: to_builtin(value) for name, value in given.items()}}
        with suppress(OSError):  # a read-only working directory must not stop the run
            save_last_file(f"{self._task.name}.last", self._task.name, values)
        try:
            return _Result(self._function(**values))
        except PolbiasError as error:
            # IPython shows this in place of a traceback, which would only bury the message.
            vars(error)["_render_traceback_"] = functools.partial(list, [f"PolbiasError: {error}"])
            raise

    def inp(self) -> None:
        """Print the parameters that apply. Rare ones show if they were changed, or with `showall`."""
        values, parameters = self._current_values(), list(self._task.parameters.values())
        parents = {condition.parent for parameter in parameters for condition in parameter.conditions}
        parents.add("showall")
        width = max(
            len(_INDENT + each.name if each.conditions or each.is_rare else each.name) for each in parameters
        )
        print(f"# {self._task.name} -- {self._task.summary}")
        for parameter in parameters:
            value = values[parameter.name]
            is_folded = parameter.is_rare and not values["showall"] and not _colour(parameter, value)
            if parameter.applies(values) and not is_folded:
                print(_inp_line(parameter, value, width, parameter.name in parents))

    def set_global_defaults(self) -> None:
        """Reset the parameters."""
        for name in self._task.parameters:
            _variables().pop(name, None)

    def tget(self, savefile: str | None = None) -> None:
        """Set the parameters from a file, by default the .last file of the last run."""
        last = f"{self._task.name}.last"
        path = savefile or (last if os.path.isfile(last) else f"{self._task.name}.saved")
        if os.path.isfile(os.path.expanduser(path)):
            values = read_last_file(path)
        else:
            values = {}
            print(f"could not find last file: {path}\nsetting defaults instead...")
        # A file from an earlier release lacks the newer parameters, which must not keep stray values.
        self.set_global_defaults()
        _variables().update({name: value for name, value in values.items() if name in self._task.parameters})

    def tput(self, outfile: str | None = None) -> bool:
        """Save the parameters to a file."""
        path = outfile or f"{self._task.name}.last"
        try:
            save_last_file(path, self._task.name, self._current_values())
        except OSError as error:
            raise PolbiasError(
                f"{path} cannot be written ({error.strerror}). Choose another name."
            ) from error
        return True

    def _current_values(self) -> dict[str, Any]:
        """The values of the prompt's variables. A sub-parameter that does not apply has its default."""
        values = {name: _variables().get(name, default) for name, default in self._task.defaults.items()}
        return {
            name: values[name] if parameter.applies(values) else parameter.default
            for name, parameter in self._task.parameters.items()
        }


def _inp_line(parameter: Parameter, value: Any, width: int, is_parent: bool) -> str:
    name = f"{parameter.name:<{width}} ="
    if parameter.conditions or parameter.is_rare:
        name = f"{_INDENT}{_CHILD}{parameter.name:<{width - len(_INDENT)}} ={_RESET}"
    elif is_parent:
        name = f"{_PARENT}{name}{_RESET}"
    text = f"{value!r:<{_VALUE_WIDTH}}"
    column = width + _VALUE_WIDTH + 4
    comments = textwrap.wrap(parameter.summary, max(shutil.get_terminal_size().columns - column - 3, 20))
    below = f"\n{' ' * column}# "
    start = below if len(text) > _VALUE_WIDTH else " # "
    if colour := _colour(parameter, value):
        text = f"{colour}{text}{_RESET}"
    return f"{name} {text}{start}{below.join(comments)}"


def _colour(parameter: Parameter, given: Any) -> str:
    try:
        value = check_value(parameter, given)
    except PolbiasError:
        return _INVALID
    if parameter.must_exist and not all(map(exists, value if isinstance(value, list) else [value])):
        return _INVALID
    return "" if value == parameter.default else _CHANGED


def register(module: str) -> None:
    """Make CASA's `taskhelp()` list the tasks of the module with this name. Outside CASA, do nothing."""
    modules = getattr(sys.modules.get("casashell"), "extra_task_modules", None)
    if modules is not None and sys.modules[module] not in modules:
        modules.append(sys.modules[module])
