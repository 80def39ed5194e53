"""``python -m benchmarks [NAME ...]`` measures, and rewrites those figures in the manual. With no name, it runs all."""

import importlib
import logging
import sys
import warnings

from benchmarks.tools import publish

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
    "showcase",
    "headlines",  # last: it reads the others' tables
)


if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(NAMES):
        sys.exit(f"No benchmark {', '.join(unknown)}. Choose from {', '.join(NAMES)}.")
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    for name in dict.fromkeys([*(sys.argv[1:] or NAMES), "headlines"]):
        for key, text in importlib.import_module(f"benchmarks.{name}").measure():
            print(f"{key}\n{text}\n", flush=True)
            publish(key, text)
