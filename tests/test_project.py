"""The manual's examples and reference, and the command line."""

import dataclasses
import importlib
import re
import subprocess
import sys

import pytest
from typer.testing import CliRunner

import jaxcomp as jc
from jaxcomp.cli import app
from tests.new_process import PAGES, ROOT, examples_of, run_blocks

RELEASED = sorted(ROOT.glob("tests/releases/*/examples/*.md"))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run(page, tmp_path):
    run_blocks(page.name, examples_of(page), tmp_path)


def test_the_last_releases_examples_still_run(tmp_path_factory):
    """Those that one of today's pages begins with have run above."""
    assert RELEASED
    for page in RELEASED:
        blocks = examples_of(page)
        if not any(examples_of(today)[: len(blocks)] == blocks for today in PAGES):
            run_blocks(f"{page.name} of {page.parents[1].name}", blocks, tmp_path_factory.mktemp("released"))


def test_the_reference_names_everything_public_and_every_default():
    page = (ROOT / "docs" / "api.md").read_text()
    for name in [*jc.__all__, "sklearn"]:
        member = importlib.import_module("jaxcomp.sklearn") if name == "sklearn" else getattr(jc, name)
        for public in [name, *getattr(member, "__all__", ())]:
            assert re.search(rf"[`.]{public}\b", page), public
        if isinstance(member, type) and issubclass(member, jc.Solver) and member is not jc.Solver:
            solver, row = member(), re.search(rf"\| `{name}` \| (\d+) \|(.*)", page)
            assert int(row[1]) == solver.max_steps
            for option in {field.name for field in dataclasses.fields(solver)} - {"max_steps", "tolerance"}:
                assert f"`{option}={getattr(solver, option)!r}`".replace("'", '"') in row[2], (name, option)


def test_help_does_not_load_jax():
    command = [sys.executable, "-X", "importtime", "-m", "jaxcomp", "--help"]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "demo" in result.stdout
    assert not re.search(r"\| +(jax|numpy)$", result.stderr, re.MULTILINE)


def test_demo_recovers_the_matrix():
    result = CliRunner().invoke(app, ["demo"])
    assert result.exit_code == 0, result.output
    assert float(re.search(r"\(([\d.]+)%\)", result.output)[1]) < 1.5
    assert float(re.search(r"Error +(\S+)", result.output)[1]) < 1e-9
