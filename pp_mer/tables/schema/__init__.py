"""Every table's columns, declared once. Creation, checks, file import and the manual all read them here.

Each subject's module declares its ``TABLES``, their ``ROW_RULES``, and the ``RESULT_PREFIXES`` of its studies.
A new table goes into its subject's module; a new subject also goes into ``_SUBJECTS``.
"""

from pp_mer.tables.schema import hazard, investment, options, planning, records, restoration, roads
from pp_mer.tables.schema.columns import REQUIRED, RULES, Column, RowRule
from pp_mer.tables.schema.hazard import WIND_KINDS
from pp_mer.tables.schema.restoration import MER_TYPES

__all__ = [
    "FORMAT_VERSION",
    "MER_TYPES",
    "REQUIRED",
    "RESULT_PREFIXES",
    "ROW_RULES",
    "RULES",
    "TABLES",
    "VERSION_KEY",
    "WIND_KINDS",
    "Column",
]

FORMAT_VERSION = 3  # see migration.py
VERSION_KEY = "pp_mer_format_version"

_SUBJECTS = (planning, hazard, records, restoration, investment, roads, options)

TABLES: dict[str, dict[str, Column]] = {}
ROW_RULES: dict[str, list[RowRule]] = {}
RESULT_PREFIXES: tuple[str, ...] = ()
for _subject in _SUBJECTS:
    TABLES |= _subject.TABLES
    ROW_RULES |= _subject.ROW_RULES
    RESULT_PREFIXES += _subject.RESULT_PREFIXES
