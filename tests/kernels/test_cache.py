"""The cache of compiled code, on a copy of the package that has two small kernels of its own."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import xclimens.kernels
from xclimens.kernels import cache

HEAD = "from xclimens.kernels.jit import kernel\n"
INNER = HEAD + "@kernel\ndef inner(): return {}\n"
OUTER = (
    HEAD + "from xclimens.kernels.inner import inner\n@kernel\ndef outer(): return inner() + 1\n"
)


@pytest.fixture
def kernels(tmp_path):
    folder = tmp_path / "xclimens" / "kernels"
    folder.mkdir(parents=True)
    for name in ("__init__.py", "jit.py", "cache.py"):
        shutil.copy(Path(xclimens.kernels.__file__).with_name(name), folder)
    (folder.parent / "__init__.py").touch()
    (folder / "inner.py").write_text(INNER.format(1))
    (folder / "outer.py").write_text(OUTER)
    return folder


def call(kernels, before=""):
    """The outer kernel's value in a new process, and whether it came from the cache."""
    code = f"from xclimens.kernels.outer import outer\n{before}\n"
    code += "print(outer(), len(outer.stats.cache_hits))"
    root = kernels.parents[1]
    env = {**os.environ, "PYTHONPATH": str(root), "NUMBA_CACHE_DIR": str(root / "cache")}
    output = subprocess.check_output([sys.executable, "-B", "-c", code], env=env, cwd=root)
    return tuple(map(int, output.split()))


def test_the_cache_serves_until_any_kernel_changes_or_it_is_damaged(kernels):
    assert call(kernels) == (2, False)
    assert call(kernels) == (2, True)
    earlier = set(kernels.parents[1].rglob("*.nb[ic]"))
    (kernels / "inner.py").write_text(INNER.format(2))
    assert call(kernels) == (3, False)
    assert not any(path.exists() for path in earlier)
    for path in kernels.parents[1].rglob("*.nb[ic]"):
        path.write_bytes(path.read_bytes()[:40])
    assert call(kernels) == (3, False)


def test_versions_that_are_saved_at_once_do_not_take_each_others_place(tmp_path):
    files = cache._Files(str(tmp_path), "kernel", "stamp")
    files.save("single", "code for float32")
    (index,) = tmp_path.glob("*.nbi")
    first = index.read_bytes()
    index.unlink()  # The second process read the index before the first wrote it,
    files.save("double", "code for float64")
    index.write_bytes(first)  # and the first was the last to write it.
    assert files.load("single") == "code for float32"


def test_a_full_disk_does_not_stop_a_call(kernels):
    pytest.importorskip("resource")
    full = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (0, 0))"
    assert call(kernels, full) == (2, False)
