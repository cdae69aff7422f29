"""CASA's `.last` files: a line `name = value` for each parameter, then the call as a comment."""

from __future__ import annotations

import ast
import os
import tempfile
from pathlib import Path
from typing import Any, Mapping

from ..errors import PolbiasError
from .values import is_dask_client, plain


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
    """The values in a file. It is parsed and not run, since it may come with someone else's data."""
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
    def nested(item: Any) -> Any:
        return {key: nested(part) for key, part in item.items()} if isinstance(item, dict) else plain(item)

    text = repr(value.scheduler.address if is_dask_client(value) else nested(value))
    try:
        ast.literal_eval(text)
    except (SyntaxError, ValueError):
        return repr(text)
    return text
