import json
from dataclasses import dataclass

import pytest

from dppflow.cli import main
from tests import models


@dataclass(frozen=True)
class Outcome:
    status: int
    out: str
    err: str

    @property
    def json(self):
        def refuse(constant):
            raise ValueError(f"{constant} is not JSON")

        assert self.status == 0, self.err
        return json.loads(self.out, parse_constant=refuse)

    @property
    def error(self):
        """The one line of a failure."""
        assert self.status != 0 and self.out == ""
        (line,) = self.err.splitlines()
        assert line.startswith("dppflow: error: ")
        return line


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Run a command in this process, in a folder that holds X.csv, Y.csv and C.csv."""
    monkeypatch.chdir(tmp_path)
    for name, frame in zip("XYC", models.frames(), strict=True):
        frame.to_csv(f"{name}.csv")

    def run(line, *more):
        try:
            status = main([*line.split(), *map(str, more)])
        except SystemExit as stop:
            status = stop.code
        return Outcome(status, *capsys.readouterr())

    return run
