"""Fonts for the user's names, which may be in any script."""

import logging
from functools import cache
from typing import Any

import matplotlib
from matplotlib import font_manager
from matplotlib.figure import Figure
from matplotlib.text import Text

from pp_mer.common.arguments import listing

logger = logging.getLogger(__name__)


@cache
def _letters_of(font_file: str) -> frozenset[int]:
    try:
        return frozenset(font_manager.get_font(font_file).get_charmap())
    except (OSError, RuntimeError):  # the font was removed after Matplotlib listed it, or is broken
        return frozenset()


@cache
def _family_with(letter: str) -> str | None:
    """Name an installed font that has this letter, sans-serif if there is a choice."""
    fonts = sorted(font_manager.fontManager.ttflist, key=lambda font: ("Sans" not in font.name, font.name))
    for font in fonts:
        only_boxes = "lastresort" in font.name.replace(" ", "").lower()  # it claims every letter
        if not only_boxes and font.style == "normal" and ord(letter) in _letters_of(font.fname):
            return font.name
    return None


def _add_fallbacks(text: Text) -> bool:
    """Give a text further fonts for the letters that its own lacks. Tell whether all letters then have one."""
    own_letters = _letters_of(font_manager.findfont(text.get_fontproperties()))
    lacking = [letter for letter in text.get_text() if letter.isprintable() and ord(letter) not in own_letters]
    families = [_family_with(letter) for letter in lacking]
    text.set_fontfamily(list(dict.fromkeys([*text.get_fontfamily(), *filter(None, families)])))
    return None not in families


class AnyScriptFigure(Figure):
    """A figure that finds fonts for its texts when it is drawn, and says so if there is none."""

    _warned = False

    def draw(self, renderer: Any) -> None:
        for axes in self.axes:  # a tick gets its text only when it is asked for
            axes.get_xticklabels()
            axes.get_yticklabels()
        foreign = [text for text in self.findobj(Text) if not text.get_text().isascii()]
        unreadable = {text.get_text() for text in foreign if not _add_fallbacks(text)}
        if unreadable and not self._warned:
            self._warned = True
            logger.warning(
                "No installed font has the letters of %s, so the figure %r shows boxes for them. Install one, such as "
                "Noto Sans for that script, and delete Matplotlib's list of fonts in %s.",
                listing(sorted(unreadable), 3),
                self.get_suptitle(),
                matplotlib.get_cachedir(),
            )
        super().draw(renderer)
