"""Runs code as a user would: in a process of its own, with none of the settings that the tests give JAX."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parent.parent
PAGES = [page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if "```python" in page.read_text()]
RUNNER = """
import json, sys, warnings

name, blocks, ignored = json.load(sys.stdin)
for message in ignored:
    warnings.filterwarnings("ignore", message)
scope = sys.modules["__main__"].__dict__
for number, block in enumerate(blocks, 1):
    exec(compile(block, f"{name}, block {number}", "exec"), scope)
"""


def examples_of(page):
    """Blocks marked `python` run in order. Sketches that cannot run alone are marked `py`."""
    return re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)


def run_blocks(name, blocks, folder, ignored=(), **variables):
    """The blocks run in order, in `folder`. Warnings are errors, but for the messages that are `ignored`."""
    inherited = {key: value for key, value in os.environ.items() if not key.startswith("JAX_") or "CACHE" in key}
    result = subprocess.run(
        [sys.executable, "-W", "error", "-c", f"exec({RUNNER!r}, {{}})"],
        input=json.dumps([name, blocks, ignored]),
        env=inherited | {"PYTHONPATH": str(ROOT)} | variables,
        cwd=folder,
        capture_output=True,
        text=True,
    )
    assert result.returncode == 0, result.stderr[-4000:]
