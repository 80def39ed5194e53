"""Running a script safely.

A script is a program: it can start a shell, load a library, and write anywhere. So OpenDSS gets it one command at a
time, and only those that build the circuit. OpenDSS's own tokenizer splits the commands, and OpenDSS interprets them.
"""

import functools
import hashlib
import re
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from pp_mer.common.files import readable
from pp_mer.common.types import PathLike
from pp_mer.errors import InputError
from pp_mer.io.opendss.engine import Engine, complaint, new_engine, scratch_folder, solve
from pp_mer.io.opendss.files import find, find_file, has_plain_lines, is_as_written, read_text, script_lines

# Commands that change the circuit in memory and do nothing else. All that is not named in this module is skipped.
_PLAIN_COMMANDS = {
    *("clear", "clearall", "select", "enable", "disable", "open", "close", "remove", "reconductor", "reduce", "reset"),
    *("calcvoltagebases", "setkvbase", "setloadandgenkv", "allocateloads", "buildy", "init", "makebuslist"),
    *("reprocessbuses", "setbusxy", "interpolate", "rotate", "capacity", "makeposseq"),
}
# The options of Set and Solve that bear on a snapshot.
_OPTIONS = {
    *("type", "class", "element", "object", "bus", "terminal", "allowduplicates", "voltagebases", "cktmodel"),
    *("frequency", "basefrequency", "defaultbasefrequency", "earthmodel", "longlinecorrection", "neglectloady"),
    *("algorithm", "tolerance", "miniterations", "maxiterations", "controlmode", "maxcontroliter"),
    *("loadmodel", "loadmult", "genmult", "year", "%growth", "allocationfactors", "cfactors", "numallociterations"),
    *(
        "%normal",
        "normvminpu",
        "normvmaxpu",
        "emergvminpu",
        "emergvmaxpu",
        "keeplist",
        "reduceoption",
        "keepload",
        "zmag",
    ),
}
# Skipped, but harmless in a plain compile: they answer a question, style a plot, or set a clock that no snapshot reads.
_HARMLESS = re.compile(r"\?|get|summary|totals|losses|\w+busmarkers?|set (\w*mark\w*|hour|sec|time|stepsize|number)")
# The classes with a property that names a file, writes one, or loads a library.
_WATCHED_CLASSES = (
    *("generator", "storage", "pvsystem", "indmach012", "capcontrol", "regcontrol", "energymeter", "monitor"),
    *("loadshape", "tshape", "priceshape", "growthshape", "xycurve", "spectrum"),
)
_SKIPPED_PROPERTIES = {
    "usermodel",
    "userdata",
    "shaftmodel",
    "shaftdata",
    "dynadll",
    "dynadata",
    "debugtrace",
    "action",
}
_ARRAY_FROM_FILE = re.compile(r"\s*(sng|dbl)?file\s*=", re.IGNORECASE)
# Complaints after which the property keeps its value, and the circuit is whole: an unknown model, or a missing shape.
_PASSABLE = re.compile(r'\.(?P<property>[^.:]+): ("\d+" is not a valid value|\w+Shape object .* not found)')
_VARIABLE = re.compile(r"@[^.^]+")
_MASK = "\x01"  # stands for @ while a line is split, since the tokenizer crashes on a variable
_QUOTES = (('"', '"'), ("'", "'"), ("[", "]"), ("{", "}"), ("(", ")"))


class Token(NamedTuple):
    """``name=value``; the name is empty for a value that goes by its position."""

    name: str
    value: str

    def __str__(self) -> str:
        value = self.value
        if re.search(r"""[\s,=!"'(\[{]|//""", value):
            opening, closing = next((pair for pair in _QUOTES if pair[1] not in value), _QUOTES[0])
            value = f"{opening}{value}{closing}"
        return f"{self.name}={value}" if self.name else value


@dataclass(frozen=True)
class Run:
    """A script that has run, and whose circuit is solved."""

    engine: Engine
    path: Path
    files: set[Path]  # all scripts that ran
    digest: str  # of the lines that were read, so that a change to any of the scripts shows
    skipped: list[str]  # commands, options and properties
    complaints: list[str]  # of OpenDSS, about properties that it passed over
    bars_to_compile: list[str]  # why OpenDSS must not read the files itself, or would not solve the same snapshot
    # OpenDSS forgets a line's unit of length if an impedance follows it, and does not copy it with `like`.
    line_units: dict[str, str]  # as written
    line_templates: dict[str, str]  # the line that each is like


class _LineError(InputError):
    """An error that already names its file and line."""


def _spelled_out(word: str, known: Sequence[str]) -> str | None:
    """Complete an abbreviation as OpenDSS does: to the first name that starts with it."""
    word = word.lower()
    return word if word in known else next((name for name in known if name.startswith(word)), None)


def _line(*words: str | Token) -> str:
    return " ".join(map(str, words))


@functools.cache
def _watched_properties() -> dict[str, list[str]]:
    """Ask OpenDSS for the properties of each watched class, in their order."""
    properties = {}
    with new_engine() as engine:
        engine.Text.Command("new circuit.probe")
        for kind in _WATCHED_CLASSES:
            with suppress(engine.DSSException):  # a control complains that it has nothing to control, but exists
                engine.Text.Command(f"new {kind}.probe")
            properties[kind] = [name.lower() for name in engine.Element.AllPropertyNames()]
    return properties


class _Runner:
    """Feeds scripts to an engine."""

    def __init__(self, engine: Engine, folder: Path) -> None:
        self.engine = engine
        self.folder = folder  # from which relative paths start
        self.skipped: dict[str, None] = {}  # an ordered set
        self.bars_to_compile: dict[str, None] = {}
        self.files: set[Path] = set()
        self.complaints: list[str] = []
        self.line_units: dict[str, str] = {}
        self.line_templates: dict[str, str] = {}
        self.digest = hashlib.sha256()
        self._open_files: list[Path] = []
        self._variables: dict[str, str] = {}
        self._copies = 0
        executive = engine.Executive
        self._commands = [executive.Command(i + 1).lower() for i in range(executive.NumCommands())]
        self._options = [executive.Option(i + 1).lower() for i in range(executive.NumOptions())]

    def run_file(self, file: Path) -> None:
        """Run a script, from its own folder."""
        if file.resolve() in self._open_files:
            raise InputError(f"{file.name} redirects to itself, at once or through other files. Remove that command.")
        self._open_files.append(file.resolve())
        self.files.add(file.resolve())
        self.folder = file.parent
        if not has_plain_lines(file):
            self.bars_to_compile[f"an indented block comment or a control character in {file.name}"] = None
        for number, line in script_lines(file):
            self.digest.update(line.encode())
            try:
                self._run_line(line)
            except _LineError:
                raise
            except InputError as error:
                raise _LineError(f"{file}, line {number}: {error}") from error
            except self.engine.DSSException as error:
                raise _LineError(f"{file}, line {number}: OpenDSS refuses it. {complaint(error)}") from error
        self._open_files.pop()

    def _skip(self, what: str) -> None:
        self.skipped[what] = None
        if not _HARMLESS.fullmatch(what):
            self.bars_to_compile[what] = None

    def _split(self, text: str) -> Iterator[Token]:
        parser = self.engine.Parser
        parser.CmdString(text.replace("@", _MASK))
        while True:
            name = parser.NextParam()
            value = parser.StrValue()
            if not value:  # OpenDSS reads no further either
                return
            yield Token(name.replace(_MASK, "@"), self._expanded(value.replace(_MASK, "@")))

    def _expanded(self, value: str) -> str:
        """Replace a variable that a value starts with, as in a path. OpenDSS replaces those within a value."""
        variable = _VARIABLE.match(value)
        if variable is None:
            return value
        return self._variables.get(variable[0].lower(), variable[0]) + value[variable.end() :]

    def _send(self, *words: str | Token) -> None:
        self.engine.Text.Command(_line(*words))

    def _run_line(self, line: str) -> None:
        tokens = list(self._split(re.sub(r"^~", "~ ", line)))
        if not tokens:
            return
        first, *rest = tokens
        if first.name:  # Line.a.length=2, or length=2 for the active element
            target, _, name = first.name.rpartition(".")
            self._edit("edit" if target else "more", target, [Token(name, first.value), *rest])
            return
        command = _spelled_out(first.value, self._commands)
        match command:
            case None:
                raise InputError(f"{first.value[:40]!r} is no OpenDSS command. Correct the line.")
            case "new" | "edit" | "batchedit":
                self._edit(command, self._argument(command, rest), rest[1:])
            case "more" | "m" | "~":
                self._edit("more", "", rest)
            case "redirect" | "compile":
                before = self.folder
                self.run_file(self._script(self._argument(command, rest)))
                if command == "redirect":  # Compile stays in the script's folder
                    self.folder = before
            case "buscoords" | "latlongcoords":
                self._send(command, Token("", self._copy(self._argument(command, rest), is_text=True)))
            case "cd":
                self._change_folder(self._argument(command, rest))
            case "var":
                self._variables |= {token.name.lower(): token.value for token in rest if token.name}
                self._send(command, *(token for token in rest if token.name))
            case "estimate":  # which is this, and then a report
                self._send("allocateloads")
                self.bars_to_compile[command] = None
            case "set":
                self._set(rest)
            case "solve":
                self._set(rest)
                solve(self.engine)  # it moves the taps; only the last solution has to converge
            case _ if command in _PLAIN_COMMANDS:
                self._send(command, *rest)
            case _:
                self._skip(command)

    @staticmethod
    def _argument(command: str, tokens: list[Token]) -> str:
        if not tokens:
            raise InputError(f"{command} needs a name after it. Correct the line.")
        return tokens[0].value

    def _script(self, written: str) -> Path:
        file = find_file(self.folder, written)
        if not is_as_written(file, self.folder, written):  # OpenDSS might run another file, which nobody has looked at
            self.bars_to_compile[f"the inexact path {written}"] = None
        return file

    def _change_folder(self, written: str) -> None:
        """Go where the script says, unless that is a folder of another computer."""
        self.folder = find(self.folder, written) or self.folder
        self.bars_to_compile["a change of folder"] = None  # OpenDSS creates a data path that is missing

    def _set(self, tokens: list[Token]) -> None:
        for token in tokens:
            option = _spelled_out(token.name, self._options) if token.name else f"{token.value} (without a name)"
            if option is None:
                raise InputError(f"{token.name!r} is no option of OpenDSS. Correct the line.")
            if option == "datapath":
                self._change_folder(token.value)
            elif option == "controlmode" and not token.value.lower().startswith("o"):
                # In a snapshot no time passes, so a delayed control would never act.
                self._send("set controlmode=static")
                if not token.value.lower().startswith("s"):
                    self.bars_to_compile[f"set controlmode={token.value}"] = None
            elif option in _OPTIONS:
                self._send("set", Token(option, token.value))
            elif not (option == "mode" and token.value.lower().startswith("s")):  # all is solved as a snapshot
                self._skip(f"set {option}")

    def _edit(self, command: str, target: str, tokens: list[Token]) -> None:
        """Create or change the element ``target``, or the active one."""
        kind, dot, name = target.partition(".")
        if not dot:
            name = target
            kind = self.engine.ActiveClass.ActiveClassName()
        if kind.lower() in _WATCHED_CLASSES:
            tokens = list(self._harmless(kind.lower(), tokens))
        tokens = [self._with_array_file(token) for token in tokens]
        head = [command] if command == "more" else [command, str(Token("", f"{kind}.{name}"))]
        self._send_properties(head, tokens)
        if kind.lower() == "line":
            self._note_length_unit(command, name, tokens)

    def _send_properties(self, head: list[str], tokens: list[Token]) -> None:
        """Set properties. OpenDSS stops at one that it complains of; if that does no harm, go on after it."""
        try:
            self._send(*head, *tokens)
        except self.engine.DSSException as error:
            passable = _PASSABLE.search(complaint(error))
            refused = passable["property"].lower() if passable else ""
            at = next(
                (i for i, token in enumerate(tokens) if token.name and refused.startswith(token.name.lower())), None
            )
            if at is None or head[0] == "batchedit" or not all(token.name for token in tokens[at:]):
                raise
            self.complaints.append(complaint(error))
            self.bars_to_compile["a property that OpenDSS complains of"] = None
            self._send_properties(["more"], tokens[at + 1 :])

    def _note_length_unit(self, command: str, name: str, tokens: list[Token]) -> None:
        """Remember the unit of length, and the template, that these properties give to a line."""
        for token in tokens:
            key = token.name.lower()
            is_unit = bool(key) and "units".startswith(key)
            if not is_unit and key not in ("like", "lik"):
                continue
            if command == "batchedit":
                lines = [line for line in self.engine.Lines.AllNames() if re.search(name, line, re.IGNORECASE)]
            else:
                lines = [self.engine.CktElement.Name().partition(".")[2].lower()]
            (self.line_units if is_unit else self.line_templates).update(dict.fromkeys(lines, token.value.lower()))

    def _harmless(self, kind: str, tokens: list[Token]) -> Iterator[Token]:
        """Name each property in full, and leave out those that write a file or load a library."""
        properties = _watched_properties()[kind]
        position = -1
        for token in tokens:
            following = properties[position + 1] if position + 1 < len(properties) else None
            name = _spelled_out(token.name, properties) if token.name else following
            if name is None:
                raise InputError(f"a {kind} has no property {token.name or token.value!r}. Correct the line.")
            position = properties.index(name)
            if (kind, name, token.value[:1].lower()) == ("loadshape", "action", "n"):  # Normalize writes nothing
                self.skipped[f"{kind} {name}"] = None
            elif name in _SKIPPED_PROPERTIES:
                self._skip(f"{kind} {name}")
            elif name.endswith("file"):
                yield Token(name, self._copy(token.value, is_text="csv" in name))
            else:
                yield Token(name, token.value)

    def _with_array_file(self, token: Token) -> Token:
        """Find the file in a value such as ``(file=shape.csv, col=2)``."""
        if not _ARRAY_FROM_FILE.match(token.value):
            return token
        parts = list(self._split(token.value))
        copy = self._copy(self._argument("file=", parts), is_text=parts[0].name.lower() == "file")
        return Token(token.name, _line(Token(parts[0].name, copy), *parts[1:]))

    def _copy(self, written: str, is_text: bool) -> str:
        """Copy a data file to the scratch folder, under a name and in an encoding that OpenDSS can read."""
        file = find_file(self.folder, written)
        self._copies += 1
        copy = scratch_folder(self.engine) / f"data{self._copies}"
        if is_text:
            copy.write_text("\n".join(read_text(file).splitlines()) + "\n", encoding="utf-8")
        else:
            shutil.copyfile(file, copy)
        return str(copy)


@contextmanager
def run_script(path: PathLike) -> Iterator[Run]:
    """Run a script in an engine of its own, and solve the circuit as a snapshot."""
    file = readable(path).absolute()
    with new_engine() as engine:
        runner = _Runner(engine, file.parent)
        runner.run_file(file)
        if not engine.Basic.NumCircuits():
            raise InputError(f"{file} defines no circuit. Open the master file, which has the command New Circuit.")
        if engine.Settings.CktModel():
            raise InputError(
                f"{file} is a positive-sequence model, in which one conductor stands for three. "
                "Open the three-phase model that it was made from."
            )
        if cause := solve(engine):
            raise InputError(f"{file}: in OpenDSS, {cause}. Correct the model until it solves there.")
        yield Run(
            engine,
            file,
            runner.files,
            runner.digest.hexdigest(),
            list(runner.skipped),
            runner.complaints,
            list(runner.bars_to_compile),
            runner.line_units,
            runner.line_templates,
        )
