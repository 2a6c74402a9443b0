"""Every dotted name, path and class that the docs mention exists."""

import ast
import dataclasses
import pkgutil
import re
from pathlib import Path

import pytest

import xstbayes as stb
from xstbayes.accessor import Accessor
from xstbayes.plotting.data import DataPlots
from xstbayes.plotting.fit import FitPlots
from xstbayes.spatial.meshes import Mesh

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "xstbayes"
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
DOTTED = re.compile(r"(?<![\w./-])[A-Za-z_]\w*(?:[./][A-Za-z_]\w*)+")
#: The module of each class in the package. No two have one name.
CLASSES = {
    node.name: ".".join(path.relative_to(ROOT).with_suffix("").parts)
    for path in PACKAGE.rglob("*.py")
    for node in ast.parse(path.read_text("utf-8")).body
    if isinstance(node, ast.ClassDef)
}
# What the docs' usual variables hold, the longest name first.
VARIABLES = {
    "ds.stbayes.plot": DataPlots,
    "ds.stbayes": Accessor,
    "fit.plot": FitPlots,
    "fit.posterior": "xarray.Dataset",
    "fit": stb.Fit,
    "ds": "xarray.Dataset",
    "frame": "pandas.DataFrame",
    "mesh": Mesh,
    "stb": stb,
    "xr": "xarray",
    "pd": "pandas",
    "np": "numpy",
}
# Files of data, time zones, what a store holds, and the repositories that publish data are not the project's.
NOT_CODE = re.compile(
    r".*\.(csv|txt|gz|rda|RData|geojson|json)|N/A|Europe/.*|_xstbayes/.*|(cran|hrue|andrewzm|LMZZML|finnlindgren|nvkelso)/.*"
)
# The names of R's packages, which only the pages that compare with them may have.
FROM_R = re.compile(r"(spT|inla|EX|nu|log|cov|add|annual|control|scale|sigma|tau)\..*|fit\.(lmc|variogram|StVariogram)")
COMPARE_WITH_R = ("from-r.md", "conventions.md")


def code_in(page):
    """Return the inline code and the diagrams of a page. Its blocks of Python are run by another test."""
    text = page.read_text("utf-8")
    diagrams = re.findall(r"(?ms)^```text\n(.*?)^```", text) if page.name == "architecture.md" else []
    return " ".join(re.findall(r"`([^`\n]+)`", re.sub(r"(?ms)^```.*?^```", "", text)) + diagrams)


def imported(name):
    try:
        return pkgutil.resolve_name(name)
    except (ImportError, AttributeError):
        return None


def has_members(owner, members):
    for member in members:
        if dataclasses.is_dataclass(owner) and member in {field.name for field in dataclasses.fields(owner)}:
            return member == members[-1]
        if not hasattr(owner, member):
            return False
        owner = getattr(owner, member)
    return True


def exists(name):
    if "/" in name or name.endswith((".py", ".toml")):
        return (ROOT / name).exists() or (PACKAGE / name).exists()
    for variable, held in VARIABLES.items():
        if name == variable or name.startswith(f"{variable}."):
            return has_members(imported(held) if isinstance(held, str) else held, name[len(variable) :].split(".")[1:])
    head, *members = name.split(".")
    if head in CLASSES:
        return has_members(imported(f"{CLASSES[head]}:{head}"), members)
    if head in ("tests", "docs"):  # scripts, which are not run here
        path = ROOT.joinpath(*name.split("."))
        return path.is_dir() or path.with_suffix(".py").exists()
    return imported(f"xstbayes.{name}" if (PACKAGE / head).is_dir() else name) is not None


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_dotted_name_exists(page):
    names = {name for name in DOTTED.findall(code_in(page)) if not NOT_CODE.fullmatch(name)}
    if page.name in COMPARE_WITH_R:
        names = {name for name in names if not FROM_R.fullmatch(name)}
    assert sorted(name for name in names if not exists(name)) == []


def test_every_class_in_the_architecture_exists():
    names = set(re.findall(r"(?<![\w.])(?:[A-Z][a-z]+)+\b", code_in(ROOT / "docs" / "architecture.md")))
    assert len(names) > 20
    assert sorted(names - CLASSES.keys() - {"Dataset"}) == []


@pytest.mark.parametrize(
    "name", ["inference.study.prepare", "Problem.solve", "fit.plot.nothing", "stb.Name", "tests/nothing.py", "a.b"]
)
def test_a_name_that_does_not_exist_is_noticed(name):
    assert not exists(name)
