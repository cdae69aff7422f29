"""The shell command `casapolbias TASK ...`. Its flags are made from each task's XML."""

from __future__ import annotations

import argparse
import io
import json
import logging
import os
import re
import signal
import sys
from contextlib import ExitStack, contextmanager, redirect_stderr, redirect_stdout
from typing import Any, Iterator, NoReturn, Sequence

from ._version import __version__
from .casa.schema import TASKS, Parameter, Task, load_task
from .errors import PolbiasError, suggest
from .tasks import signatures as tasks
from .tasks.outputs import format_checks
from .tasks.polrm import format_band

# Flags of the shell itself, which no task sees.
_SWITCHES = {
    "json": "Print the result as JSON, in place of the summary and tables.",
    "quiet": "Print no summary, table or progress bar. Warnings and errors still show.",
}


class UsageError(PolbiasError):
    """A wrong flag or argument in the shell."""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message}. See {self.prog} --help.")


def parse(words: Sequence[str]) -> tuple[str, dict[str, Any]]:
    """Parse a command line into the task's name and the given arguments, `json` and `quiet` included."""
    if not words or words[0] not in TASKS:
        if words and not words[0].startswith("-"):
            raise UsageError(
                f"{words[0]!r} is no task. Choose from {', '.join(TASKS)}.{suggest(words[0], TASKS)}"
            )
        _main_parser().parse_args(words)  # prints the help, the version or an error, and does not return
    task = load_task(words[0])
    # argparse would suggest no flag, and would take a mistyped --regoin='a b' for the name of an image.
    flags = [f"--{name}" for name in (*task.parameters, *_SWITCHES, *_negations(task))]
    for word in words[1 : words.index("--") if "--" in words else None]:
        flag = word.partition("=")[0]
        if flag.startswith("--") and flag not in (*flags, "--help"):
            raise UsageError(f"{task.name} has no flag {flag}.{suggest(flag, flags)} See --help.")
    given = vars(_task_parser(task).parse_intermixed_args(_join_negative_values(words[1:])))
    given = {name: value for name, value in given.items() if value is not None}
    names = given.pop("names", [])
    unset = [name for name in task.positional if name not in given]
    # The input may be several images, so the output is the last name.
    if len(unset) == 2 and len(names) > 1:
        given[unset[1]] = names.pop()
    if names and not unset:
        raise UsageError(f"{names[0]!r} belongs to no parameter. See --help.")
    if names:
        given[unset[0]] = names
    single = {name: value[0] for name, value in given.items() if isinstance(value, list) and len(value) == 1}
    return task.name, {**given, **single}


def summary(result: dict[str, Any]) -> list[str]:
    """Summarise the result of any task as lines for the terminal."""
    lines = []
    if "method" in result:
        lines += format_checks(result)
    if "rmrange" in result:
        lines += format_band(result)
    if "nvectors" in result:
        lines.append(f"Vectors: {result['nvectors']}, every {result['step']} px")
    if result["outputs"]:
        lines.append(f"Wrote {', '.join(result['outputs'].values())}")
    return lines


def _main_parser() -> _Parser:
    parser = _Parser(
        "casapolbias", description="Polarised intensity without the noise bias.", allow_abbrev=False
    )
    parser.add_argument("--version", action="version", version=f"casapolbias {__version__}")
    commands = parser.add_subparsers(title="tasks", metavar="TASK", required=True)
    for name in TASKS:
        commands.add_parser(name, help=load_task(name).summary)
    return parser


def _task_parser(task: Task) -> _Parser:
    parser = _Parser(f"casapolbias {task.name}", description=" ".join(task.paragraphs), allow_abbrev=False)
    for name, parameter in task.parameters.items():
        parser.add_argument(f"--{name}", **_flag_options(parameter))
    for flag, name in _negations(task).items():
        parser.add_argument(
            f"--{flag}", dest=name, action="store_const", const=False, help=f"Set {name} to False."
        )
    for name, text in _SWITCHES.items():
        parser.add_argument(f"--{name}", action="store_const", const=True, help=text)
    names = " ".join(task.positional).upper()
    parser.add_argument("names", nargs="*", metavar=names, help="These may be given without their flags.")
    parser.usage = f"%(prog)s {names} [options]"
    return parser


def _negations(task: Task) -> dict[str, str]:
    """The flag that turns off each parameter that is on by default."""
    return {f"no-{name}": name for name, default in task.defaults.items() if default is True}


def _flag_options(parameter: Parameter) -> dict[str, Any]:
    text = parameter.description
    if parameter.choices:
        text += f" Choices: {', '.join(parameter.choices)}."
    if parameter.default not in ("", False):
        default = parameter.default
        text += f" Default: {' '.join(default) if isinstance(default, list) else default}."
    options: dict[str, Any] = {"help": text.replace("%", "%%")}
    if parameter.types == ("bool",):
        options.update(action="store_const", const=True)
    elif "bool" in parameter.types:
        options.update(nargs="?", const=True, metavar="ADDRESS")
    elif {"stringVec", "pathVec"} & set(parameter.types):
        options.update(nargs="+", action="extend")
    return options


def _join_negative_values(words: Sequence[str]) -> list[str]:
    """argparse takes a value such as -30deg for a flag, unless it is written --angleimage=-30deg."""
    joined: list[str] = []
    for word in words:
        if re.match(r"-\.?\d", word) and joined and re.fullmatch(r"--\w+", joined[-1]):
            joined[-1] += f"={word}"
        else:
            joined.append(word)
    return joined


def main(words: Sequence[str] | None = None) -> int:
    """Run one shell command, by default that of `sys.argv`, and return its exit status."""
    try:
        name, arguments = parse(sys.argv[1:] if words is None else words)
        as_json, quiet = arguments.pop("json", False), arguments.pop("quiet", False)
        with _hide_casa_errors(), _print_warnings(), _exit_on_signals(), ExitStack() as stack:
            if as_json or quiet:
                stack.enter_context(redirect_stdout(io.StringIO()))
            if quiet:  # hides the progress bar; the handler of the warnings keeps the real stream
                stack.enter_context(redirect_stderr(io.StringIO()))
            result = getattr(tasks, name)(**arguments)
    except PolbiasError as error:
        print(f"casapolbias: error: {' '.join(str(error).splitlines())}", file=sys.stderr)
        return 2 if isinstance(error, UsageError) else 1
    except KeyboardInterrupt:
        print("casapolbias: interrupted", file=sys.stderr)
        return 128 + signal.SIGINT
    if as_json:
        print(json.dumps(result))
    elif not quiet:
        for line in summary(result):
            print(line.encode(errors="backslashreplace").decode())  # a file's name need not be UTF-8
    return 0


@contextmanager
def _hide_casa_errors() -> Iterator[None]:
    """CASA's C++ prints each exception that we go on to explain. Hide that, but not Python's messages."""
    if sys.stderr is None or sys.stderr is not sys.__stderr__:
        yield
        return
    # The copy stays open, since a library that is imported meanwhile may keep it as its log stream.
    terminal = os.fdopen(os.dup(2), "w", buffering=1, errors="backslashreplace")
    with open(os.devnull, "w") as null, redirect_stderr(terminal):
        os.dup2(null.fileno(), 2)
        try:
            yield
        finally:
            os.dup2(terminal.fileno(), 2)


@contextmanager
def _print_warnings() -> Iterator[None]:
    handler = logging.StreamHandler()
    handler.setLevel(logging.WARNING)  # Dask's loggers pass on their lesser messages too
    handler.setFormatter(logging.Formatter("casapolbias: warning: %(message)s"))
    logging.root.addHandler(handler)
    try:
        yield
    finally:
        logging.root.removeHandler(handler)


@contextmanager
def _exit_on_signals() -> Iterator[None]:
    """Raise SystemExit on a batch system's SIGTERM or a closed terminal's SIGHUP, so that runs clean up."""
    with ExitStack() as stack:
        for number in (signal.SIGTERM, signal.SIGHUP):
            if signal.getsignal(number) == signal.SIG_DFL:  # under nohup, SIGHUP must stay ignored
                signal.signal(number, lambda number, frame: sys.exit(128 + number))
                stack.callback(signal.signal, number, signal.SIG_DFL)
        yield


if __name__ == "__main__":
    sys.exit(main())
