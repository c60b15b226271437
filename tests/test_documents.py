"""The examples in the README and the guide run as they are printed."""

import re
from pathlib import Path

import pytest

from tests.support import oracle

ROOT = Path(__file__).parents[1]
PAGES = ["README.md", "docs/getting_started.md", "docs/results.md", "docs/large_data.md"]


@pytest.mark.parametrize("page", PAGES)
def test_the_examples_run(page, request, tmp_path, monkeypatch):
    text = (ROOT / page).read_text(encoding="utf-8")
    code = "\n".join(re.findall(r"^```python\n(.*?)^```", text, re.MULTILINE | re.DOTALL))
    if re.search(r"^[^#]*datasets\.load", code, re.MULTILINE):
        request.getfixturevalue("data_dir")
    oracle("matplotlib").use("Agg")
    oracle("dask")
    monkeypatch.chdir(tmp_path)
    names = {}
    exec(compile(code, page, "exec"), names)
    oracle("matplotlib.pyplot").close("all")
    assert names["fit"].ens.summary().change.notnull().all()
