import re
from pathlib import Path

import pytest

import crflayers
from crflayers import energies, ops, solvers
from tests.helpers import ROOT

PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").rglob("*.md"))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_examples_run_and_links_resolve(page):
    text = page.read_text()
    exec("\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)), {})
    targets = [page.parent / link for link in re.findall(r"\]\((?!http)([^)#]+)", text)]
    scripts = [ROOT / f"{name.replace('.', '/')}.py" for name in re.findall(r"-m ((?:scripts|tests)[a-z_.]+)", text)]
    assert [path for path in targets + scripts if not path.exists()] == []


def test_every_public_name_has_its_entry_and_example():
    entries = re.findall(r"::: \S+\.(\w+)\n\n```python\n(.*?)```", "".join(map(Path.read_text, PAGES)), re.DOTALL)
    public = {name for package in (crflayers, energies, ops, solvers) for name in package.__all__}
    assert {name for name, example in entries if name in example} == public - {"energies", "solvers"}
