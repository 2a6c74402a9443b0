"""Other libraries' private members are used in `_private.py` alone, and still do what it expects of them."""

import ast
import threading
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
import zarr
from formulaic.transforms import TRANSFORMS
from threadpoolctl import ThreadpoolController

import xstbayes as stb
from xstbayes import _private

CHANGED = "A private member of {} has changed. Mend its one use, in xstbayes/_private.py."


def test_no_other_module_uses_a_private_member():
    paths = [path for path in Path(stb.__file__).parent.rglob("*.py") if path.name != "_private.py"]
    nodes = [node for path in paths for node in ast.walk(ast.parse(path.read_text()))]
    own = {node.name for node in nodes if isinstance(node, ast.FunctionDef)} | {"_replace"}  # a NamedTuple's
    own |= {node.attr for node in nodes if isinstance(node, ast.Attribute) and getattr(node.value, "id", "") == "self"}
    used = {node.attr for node in nodes if isinstance(node, ast.Attribute)}
    used |= {node.arg for node in nodes if isinstance(node, ast.keyword) and node.arg}
    assert {name for name in used - own if name.startswith("_") and not name.startswith("__")} == set()
    modules = {node.module or "" for node in nodes if isinstance(node, ast.ImportFrom)}
    assert {each for each in modules if each.startswith(("zarr.core", "xarray.core"))} == set()


def zarrs(folder):
    store = zarr.storage.MemoryStore()
    with zarr.storage.ZipStore(folder / "a.zip", mode="w") as zipped:
        zarr.create_group(zipped)
    zipped = zarr.storage.ZipStore(folder / "a.zip", mode="r")
    _private.on_zarrs_loop(_private.open_in_place(zipped))
    found = _private.on_zarrs_loop(zipped.exists("zarr.json"))
    zipped.close()
    return found and _private.wrapped_store(zarr.storage.WrapperStore(store)) is store


def fsspecs(folder):
    filesystem, path = zarr.storage.FsspecStore.from_url(f"file://{folder}").fs, folder / "beta[x]"
    path.touch()
    kind = _private.on_zarrs_loop(_private.file_info(filesystem, str(path)))["type"]
    _private.on_zarrs_loop(_private.remove_file(filesystem, str(path)))
    return kind == "file" and not path.exists()


def xarrays(folder):
    xr.Dataset({"a": ("x", [1.0])}).to_netcdf(folder / "a.nc")
    with xr.open_dataset(folder / "a.nc") as ds:
        return not _private.in_memory(ds.a.variable) and _private.in_memory(ds.load().a.variable)


def threadpoolctls(_):
    library = ThreadpoolController().select(user_api="blas").lib_controllers[0]
    before, seen = library.num_threads, []
    for count in (2, 1, before):
        thread = threading.Thread(target=_private.thread_setter(library), args=(count,))
        thread.start()
        thread.join()
        seen.append(library.num_threads)
    return seen == [2, 1, before]


def formulaics(_):
    centre = _private.remembering(TRANSFORMS["center"], {})
    centre(np.array([1.0, 3.0]))
    return centre(np.array([5.0])) == 3 and list(map(str, _private.formula_as_written(["a:b", "a"]))) == ["a:b", "a"]


@pytest.mark.parametrize("check", [zarrs, fsspecs, xarrays, threadpoolctls, formulaics])
def test_private_members_work_as_expected(check, tmp_path):
    try:
        works = check(tmp_path)
    except (AttributeError, ImportError, TypeError) as error:
        pytest.fail(f"{CHANGED.format(check.__name__[:-1])} ({error})")
    assert works, CHANGED.format(check.__name__[:-1])
