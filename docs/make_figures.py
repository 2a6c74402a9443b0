"""Make the pictures in docs/images from the blocks of plots.md and from the quick start.

A block's figure is saved under the name of the image that follows it on the page.
"""

import contextlib
import io
import re
import runpy
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
from PIL import Image

DOCS = Path(__file__).resolve().parent
BLOCK = re.compile(r"```python\n(.*?)```\s*(?:!\[[^\]]*\]\((.*?)\))?", re.DOTALL)


def save(path: Path) -> None:
    """Write the current figure as a PNG with a small palette, and close it."""
    full = io.BytesIO()
    plt.savefig(full, dpi=80, bbox_inches="tight")
    plt.close("all")
    image = Image.open(full).convert("RGB").quantize(128, Image.Quantize.FASTOCTREE, dither=Image.Dither.NONE)
    image.save(path, optimize=True)
    print(f"{path.name}: {path.stat().st_size / 1000:.0f} kB")


plt.switch_backend("agg")
(DOCS / "images").mkdir(exist_ok=True)
namespace: dict = {}
for code, picture in BLOCK.findall((DOCS / "plots.md").read_text(encoding="utf-8")):
    exec(code, namespace)
    if picture:
        save(DOCS / picture)
with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
    runpy.run_path(str(DOCS.parent / "examples" / "quickstart.py"))
    save(DOCS / "images" / "quickstart.png")
