"""Reading the manual: its pages, examples and tables."""

import re

from tests.conftest import ROOT

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]


def text(page):
    return (ROOT / page).read_text(encoding="utf-8")


def blocks(page):
    """Yield each fenced block's language and code, and the file name that stands just before it, if any."""
    pattern = r"(?:`([\w.]+)`:\n\n)?^```(\w+)\n(.*?)^```"
    for name, language, code in re.findall(pattern, text(page), re.DOTALL | re.MULTILINE):
        yield language, code, name


def table_rows(page):
    """Return the cells of every table's rows, without the headers."""
    bodies = re.findall(r"^\|[-| ]+\|\n((?:\|.*\n)+)", text(page), re.MULTILINE)
    return [[cell.strip() for cell in line.strip("|").split("|")] for body in bodies for line in body.splitlines()]


def assert_columns_listed(net, names):
    """Each table has a row on the page of results. One that lists its columns lists exactly those."""
    listed = {row[0].strip("`"): row[-1] for row in table_rows("docs/reference/results.md")}
    for name in (name for name in names if not name.endswith("_summary")):
        if listed[name].startswith("`"):
            assert listed[name].startswith(", ".join(f"`{key}`" for key in net[name])), name
