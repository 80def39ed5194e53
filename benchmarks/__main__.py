"""``python -m benchmarks [NAME ...]`` measures, and rewrites those figures in docs/. With no name, it runs all."""

import importlib
import logging
import re
import sys
import warnings

from benchmarks.tools import DOCS

NAMES = (
    "planning",
    "delivery",
    "studies",
    "roads",
    "commands",
    "scale",
    "sweep",
    "published",
    "published_plans",
    "restoration",
    "damages",
    "orders",
    "investment",
    "recovery",
    "storms",
    "flood",
    "opendss",
    "calibration",
    "counties",
    "county_hours",
)


def publish(key, text):
    """Replace what stands between a figure's two marks."""
    marks = re.compile(rf"(<!-- {key} -->\n).*?(<!-- end -->)", re.DOTALL)
    (page,) = (page for page in DOCS.rglob("*.md") if marks.search(page.read_text(encoding="utf-8")))
    content = marks.sub(lambda found: f"{found[1]}{text}\n{found[2]}", page.read_text(encoding="utf-8"))
    page.write_text(content, encoding="utf-8")


if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(NAMES):
        sys.exit(f"No benchmark {', '.join(unknown)}. Choose from {', '.join(NAMES)}.")
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    for name in sys.argv[1:] or NAMES:
        for key, text in importlib.import_module(f"benchmarks.{name}").measure():
            print(f"{key}\n{text}\n", flush=True)
            publish(key, text)
