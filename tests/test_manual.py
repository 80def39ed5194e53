"""The tutorials and the README's example run, and the manual's tables and links are true."""

import re

import nbformat
import pytest
from nbclient import NotebookClient

from pp_mer.common.arguments import LIMITS
from pp_mer.tables.access import result_tables
from pp_mer.tables.schema import TABLES
from tests.conftest import ROOT
from tests.tables.test_storage import version_1


def text(name):
    return (ROOT / name).read_text(encoding="utf-8")


@pytest.mark.slow
@pytest.mark.parametrize("file", sorted(ROOT.glob("tutorials/*.ipynb")), ids=lambda file: file.stem)
def test_a_tutorial_runs_and_draws(file, tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT))  # an installed copy would compile all over again
    book = NotebookClient(nbformat.read(file, 4), timeout=300, resources={"metadata": {"path": tmp_path}}).execute()
    for cell in book.cells:
        if cell.cell_type == "code" and "pm.plot(" in cell.source:
            assert any("image/png" in output.get("data", {}) for output in cell.outputs)


def test_the_readmes_example_runs(capsys):
    exec(re.search(r"```python\n(.*?)```", text("README.md"), re.DOTALL)[1], names := {})
    assert names["study"].fleet and names["order"].ac_ok and "Protection trips" in capsys.readouterr().out


def test_every_column_and_limit_is_in_the_manual():
    page, net = text("docs/reference/tables.md"), version_1()
    for name, columns in TABLES.items():
        section = page.split(f"## {name}\n")[1].split("\n## ")[0]
        assert all(f"| `{key}` |" in section and column.doc in section for key, column in columns.items()), name
    for name in (name for name in result_tables(net) if not name.endswith("_summary")):
        assert re.search(rf"`{name}` \|.*\| " + ", ".join(f"`{key}`" for key in net[name]), page), name
    assert all(f"| {limit:,} | {way_out} |" in text("docs/reference/scaling.md") for limit, way_out in LIMITS.values())


def test_links_lead_somewhere():
    for page in (ROOT / "README.md", *ROOT.glob("docs/**/*.md")):
        for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text(page)):
            assert (file := page.parent / (target or page.name)).exists(), (page, target)
            if anchor:
                headings = re.findall(r"^#+ (.*)", text(file), re.MULTILINE)
                assert anchor in [re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings]
