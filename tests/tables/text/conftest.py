import pytest
from typer.testing import CliRunner

from jaxcomp.cli import app


@pytest.fixture
def fill(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(content, *options, code=0):
        (tmp_path / "in.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        result = CliRunner().invoke(app, ["fill", "in.csv", *options], catch_exceptions=False)
        assert result.exit_code == code, result.stderr
        return result

    return run
