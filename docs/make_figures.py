"""Make the tutorials and the pictures: ``python -m docs.make_figures [name ...]``.

A name is that of a tutorial's script, or "plots". A figure of plots.md is saved as the image that follows its block.
"""

import contextlib
import io
import re
import sys
import tempfile
from functools import partial
from pathlib import Path

import matplotlib.pyplot as plt
from PIL import Image

from docs import tutorials
from docs.tutorials import DOCS

BLOCK = re.compile(r"```python\n(.*?)```\s*(?:!\[[^\]]*\]\((.*?)\))?", re.DOTALL)
SAVED = re.compile(r'savefig\("output/(\w+)\.png"\)')


def save(path: Path) -> None:
    """Write the current figure as a PNG with a small palette, and close it."""
    full = io.BytesIO()
    plt.savefig(full, dpi=80, bbox_inches="tight")
    plt.close("all")
    image = Image.open(full).convert("RGB").quantize(128, Image.Quantize.FASTOCTREE, dither=Image.Dither.NONE)
    image.save(path, optimize=True)


def run_cell(namespace: dict, code: str) -> list[str]:
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        exec(code, namespace)
    lines = [line.rstrip() for line in printed.getvalue().splitlines()]
    output = ["\n".join(["```text", *lines, "```"])] if lines else []
    for name in SAVED.findall(code):
        save(DOCS / "images" / f"{name}.png")
        output.append(f"![{name.replace('_', ' ').capitalize()}](../images/{name}.png)")
    return output


def make_plots() -> None:
    namespace: dict = {}
    for code, picture in BLOCK.findall((DOCS / "plots.md").read_text("utf-8")):
        exec(code, namespace)
        if picture:
            save(DOCS / picture)


def make_tutorial(script: Path) -> None:
    tutorials.page_of(script).write_text(tutorials.render(script, partial(run_cell, {})), "utf-8")


if __name__ == "__main__":
    plt.switch_backend("agg")
    jobs = {"plots": make_plots} | {each.stem: partial(make_tutorial, each) for each in tutorials.scripts()}
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for name in sys.argv[1:] or jobs:
            jobs[name]()
