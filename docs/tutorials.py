"""A tutorial's page is its script in examples/, with what each cell prints and draws.

The scripts are in the "percent" format that editors run cell by cell.
"""

import re
from collections.abc import Callable, Iterator
from pathlib import Path

DOCS = Path(__file__).resolve().parent
_CELL = re.compile(r"^# %%( \[markdown\])?\n", re.MULTILINE)
#: What a cell adds to the page when it runs.
OUTPUT = re.compile(r"```text\n.*?```\n\n|!\[[^\n]*\n\n", re.DOTALL)


def scripts() -> list[Path]:
    return [each for each in sorted(DOCS.parent.glob("examples/*.py")) if _CELL.match(each.read_text("utf-8"))]


def page_of(script: Path) -> Path:
    return DOCS / "tutorials" / f"{script.stem}.md"


def _blocks(script: Path, run: Callable[[str], list[str]]) -> Iterator[str]:
    _, *parts = _CELL.split(script.read_text("utf-8"))
    for is_text, cell in zip(parts[::2], parts[1::2], strict=True):
        if is_text:
            yield re.sub(r"^# ?", "", cell.strip(), flags=re.MULTILINE)
        else:
            yield f"```python\n{cell.strip()}\n```"
            yield from run(cell)


def render(script: Path, run: Callable[[str], list[str]]) -> str:
    """Return the page. `run` takes a cell's code, and returns its output as Markdown."""
    source = f"This page is `examples/{script.name}`. [Data sets](../datasets.md) credits its data."
    return "\n\n".join([*_blocks(script, run), source]) + "\n"
