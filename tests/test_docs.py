"""The Python in the README and the docs runs, a page at a time."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

from docs import tutorials

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = [
    page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if BLOCK.search(page.read_text("utf-8"))
]
REAL = re.compile(r"datasets\.(?!simulated)|XSTBAYES_DATA")


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_code_runs_with_no_warning(page, tmp_path, request, monkeypatch):
    code = "\n".join(BLOCK.findall(page.read_text("utf-8")))
    if REAL.search(code):
        monkeypatch.setenv("XSTBAYES_DATA", str(request.getfixturevalue("data_folder")))
    monkeypatch.setenv("MPLBACKEND", "Agg")
    # As in a notebook, there is no main file for worker processes to import.
    command = [sys.executable, "-W", "error::UserWarning", "-W", "error::RuntimeWarning", "-c", code]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr[-3000:]


@pytest.mark.parametrize("script", tutorials.scripts(), ids=lambda script: script.stem)
def test_a_tutorial_is_its_script_with_what_that_prints_and_draws(script):
    page = tutorials.page_of(script).read_text("utf-8")
    assert tutorials.OUTPUT.sub("", page) == tutorials.render(script, lambda code: []), "run docs.make_figures"
    assert "```text" in page
    assert f"(../images/{script.stem}.png)" in page
