"""The files that each release wrote, as make_fixtures.py stored them, and ways to compare with them."""

import ast
import csv
import shutil
import tarfile
from pathlib import Path

import pytest


class Release:
    def __init__(self, version):
        self.version, self.folder = version, Path(__file__).resolve().parent / f"v{version}"
        self.tasks = [path.stem for path in sorted(self.folder.glob("*.last"))]

    def __str__(self):
        return self.version

    def unpack(self):
        """Put the release's inputs and products in the working directory."""
        for path in [*self.folder.glob("*.fits"), *self.folder.glob("sources.csv")]:
            shutil.copy(path, ".")
        with tarfile.open(self.folder / "casa.tar.gz") as archive:
            archive.extractall(**({"filter": "data"} if hasattr(tarfile, "data_filter") else {}))

    def table(self, name):
        return table(self.folder / name)

    def call(self, task):
        """All parameters of the release's task, from its .last file."""
        return last_values(self.folder / f"{task}.last")

    def assert_columns_kept(self, path, fixture):
        """A script still finds each column that held values."""
        rows = self.table(fixture)
        assert {name for name in rows[0] if any(row[name] for row in rows)} <= set(table(path)[0])


V1_0, V1_1, V1_2 = RELEASES = Release("1.0.0"), Release("1.1.0"), Release("1.2.0")
each_release = pytest.mark.parametrize("release", RELEASES, ids=str)


def table(path):
    with open(path, newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def assert_cells(new, old, same, tolerances):
    """Two tables have the same text in some columns, and in others numbers within these shares."""
    assert len(new) == len(old) > 3
    for key in same:
        assert [row.get(key, "") for row in new] == [row[key] for row in old], key
    for key, tolerance in tolerances.items():
        ours, theirs = ([float(row.get(key) or "nan") for row in rows] for rows in (new, old))
        assert ours == pytest.approx(theirs, tolerance, nan_ok=True), key


def last_values(path):
    statements = ast.parse(Path(path).read_text()).body
    return {statement.targets[0].id: ast.literal_eval(statement.value) for statement in statements}
