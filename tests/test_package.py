"""The layers, the import and the accessor."""

import ast
import inspect
import subprocess
import sys
from pathlib import Path

import pytest
import xarray as xr

import xclimens
from xclimens.accessor import EnsembleAccessor

ROOT = Path(xclimens.__file__).parent
LAYERS = {
    **dict.fromkeys(["blas", "errors", "memory", "scheduler", "_version"], 0),
    "kernels": 1,
    **dict.fromkeys(["ensemble", "results"], 2),
    **dict.fromkeys(["methods", "plot", "datasets"], 3),
    **dict.fromkeys(["accessor", "demo", "__init__", "__main__"], 4),
}
CALLS = [name for name in vars(EnsembleAccessor) if not name.startswith("_")]


def imported(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_imports_point_one_way():
    for path in ROOT.rglob("*.py"):
        layer = LAYERS[path.relative_to(ROOT).parts[0].removesuffix(".py")]
        for name in imported(path):
            package, _, inner = name.partition(".")
            assert layer > 1 or package != "xarray", f"{path} imports xarray"
            if package == "xclimens":
                assert LAYERS.get(inner.partition(".")[0], 4) <= layer, f"{path} imports {name}"


def test_numba_s_options_are_set_in_one_place():
    compilers = {"numba.njit", "numba.jit", "numba.prange", "numba.vectorize", "numba.guvectorize"}
    for path in ROOT.rglob("*.py"):
        if path.name != "jit.py":
            text = path.read_text(encoding="utf-8")
            assert not compilers & set(imported(path)), path
            assert not any(name in text for name in compilers), path


def test_import_loads_nothing_heavy():
    code = (
        "import sys, xarray; before = set(sys.modules); import xclimens;"
        "print(*{name.partition('.')[0] for name in set(sys.modules) - before})"
    )
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True, cwd=ROOT.parent)
    assert set(loaded.split()) - sys.stdlib_module_names == {"xclimens"}


@pytest.mark.parametrize("name", CALLS)
def test_accessor_calls_are_the_plain_functions(name):
    ds = xr.Dataset()
    call = getattr(ds.ens, name)
    assert call.__self__ is ds
    assert call.__doc__
    if name != "plot":
        assert call.__func__ is getattr(xclimens, name)
    positional = [
        p for p in inspect.signature(call).parameters.values() if p.kind is p.POSITIONAL_OR_KEYWORD
    ]
    assert len(positional) <= 1


def test_every_public_name_exists():
    assert all(hasattr(xclimens, name) for name in xclimens.__all__)
    with pytest.raises(AttributeError, match="gibs"):
        xclimens.gibs  # noqa: B018
