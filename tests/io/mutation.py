"""Slips in a text file, for seeded fuzzing."""

import re

_ODD_VALUES = ("", "0", "-1", "9" * 20, "1e400", "nan", "inf", "null", "[]", "x", "²", "1.2.3", "91", "2099", "N", ",")


def mutated(text, rng):
    """Return the text with a line lost or doubled, its end cut off, or an odd value in place of a number or word."""
    lines = text.splitlines()
    at = rng.randrange(len(lines))
    slip = rng.randrange(10)
    if slip == 0:
        return "\n".join(lines[:at] + lines[at + 1 :])
    if slip == 1:
        return "\n".join(lines[: at + 1] + lines[at:])
    if slip == 2:
        return text[: rng.randrange(len(text))]
    found = rng.choice(list(re.finditer(r"[\d.]+" if slip < 8 else r"[A-Za-z]+", text)))
    return text[: found.start()] + rng.choice(_ODD_VALUES) + text[found.end() :]
