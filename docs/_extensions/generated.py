"""The parts of the manual that come from the code. A line ``<!-- generated: NAME -->`` is replaced by ``PARTS[NAME]()``."""

import inspect
import re
from pathlib import Path

import pandas as pd
import typer
from pygments.lexers.special import TextLexer

import pp_mer as pm
from pp_mer.cli.app import app as command_line
from pp_mer.common.arguments import LIMITS
from pp_mer.tables.schema import REQUIRED, TABLES
from pp_mer.tables.schema.plans import STEP_COLUMNS

ROOT = Path(__file__).parents[2]
# A public name is listed under the first subject that has a start of its module's name.
SUBJECTS = {
    "The study": ("planning.study", "planning.portfolio"),
    "Storms": ("recovery", "hazard", "io.climate", "io.floods", "io.storms", "io.tracks", "io.records"),
    "Orders": ("io.orders", "io.plans"),
    "Tables and options": ("tables", "io.check", "io.measures", "io.tables"),
    "GIS and roads": ("io.gis", "roads"),
    "OpenDSS": ("io.opendss",),
    "Figures and reports": ("report",),
    "Sizing and placement": ("planning", "operation", "feeder"),
    "Ideal schedules": ("restoration",),
    "Investment": ("investment",),
    "Bundled cases": ("networks",),
    "Summaries and errors": ("common", "errors"),
}


def _table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(str(cell).replace("|", r"\|") for cell in line) + " |" for line in lines)


def _subject(member):
    module = member.__module__.removeprefix("pp_mer.")
    return next(subject for subject, starts in SUBJECTS.items() if module.startswith(starts))


def _entry(module, name):
    member = getattr(module, name)
    if inspect.isfunction(member):
        directive = f".. autofunction:: {name}"
    else:
        directive = f".. autoclass:: {name}" + "\n   :members:" * (name == "Scenarios")
    return f"```{{eval-rst}}\n.. currentmodule:: {module.__name__}\n\n{directive}\n```"


def python():
    entries = {subject: [] for subject in SUBJECTS}
    for module in (pm, pm.networks):
        for name in sorted(set(module.__all__) - {"networks"}):
            entries[_subject(getattr(module, name))].append(_entry(module, name))
    return "\n\n".join(part for subject, found in entries.items() for part in (f"## {subject}", *found))


def _option_row(option):
    names = ", ".join(f"`{name}`" for name in option.opts) if option.param_type_name == "option" else "`NET`"
    has_default = option.default is not None and option.default is not False
    default = "required" if option.required else f"`{option.default}`" if has_default else ""
    return names, default, re.sub(r"(--[a-z-]+)", r"`\1`", option.help or "")


def commands():
    parts = []
    for name, command in typer.main.get_command(command_line).commands.items():
        rows = [_option_row(option) for option in command.params if not option.hidden]
        parts += [f"## {name}", command.help, _table(("Option", "Default", "Meaning"), rows)]
    return "\n\n".join(parts)


def _columns(columns):
    rows = []
    for name, column in columns.items():
        if column.default is REQUIRED:
            default = "required"
        else:
            default = "empty" if pd.isna(column.default) else f"`{column.default}`"
        choices = f" One of {', '.join(f'`{choice}`' for choice in column.choices)}." if column.choices else ""
        rows.append((f"`{name}`", default, column.doc + choices))
    return _table(("Column", "Default", "Meaning"), rows)


def tables():
    return "\n\n".join(f"## {name}\n\n{_columns(columns)}" for name, columns in TABLES.items())


def size_limits():
    rows = [(name[0].upper() + name[1:], f"{limit:,}", way_out) for name, (limit, way_out) in LIMITS.items()]
    return _table(("What", "Limit", "Way out"), rows)


def readme():
    """Return the README with its links as seen from docs/."""
    text = (ROOT / "README.md").read_text(encoding="utf-8")
    return re.sub(r"\]\((?!http|#)(docs/)?", lambda link: "](" if link[1] else "](../", text)


PARTS = {
    "readme": readme,
    "changelog": lambda: (ROOT / "CHANGELOG.md").read_text(encoding="utf-8"),
    "python": python,
    "commands": commands,
    "tables": tables,
    "steps": lambda: _columns(STEP_COLUMNS),
    "size limits": size_limits,
}


def expand(text):
    """Return a page with its generated parts."""
    return re.sub(r"^<!-- generated: (.+) -->$", lambda mark: PARTS[mark[1]](), text, flags=re.MULTILINE)


def _on_source_read(app, page, source):
    source[0] = expand(source[0])


def setup(app):
    app.connect("source-read", _on_source_read)
    app.connect("env-get-outdated", lambda app, env, *_: env.found_docs)  # Sphinx cannot see that the code has changed
    app.add_lexer("csv", TextLexer)
    return {"parallel_read_safe": True}
