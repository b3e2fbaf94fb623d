"""Let positions be typed on the command line in any usual way.

argparse takes a word such as ``-43:49:57`` for a flag, and counts words, not angles. So the words
are put in order before it sees them.
"""

import argparse
import re
from collections.abc import Sequence

from ..columns.angles import split_position

_POSITION_FLAGS = ("--target", "--pointing", "--center")
#: The minus sign of typesetters. argparse passes it by, and `parse_angle` reads it.
_MINUS = "−"


class PositionParser(argparse.ArgumentParser):
    """A parser whose flags for a position take any form of one."""

    def parse_known_args(  # type: ignore[override]
        self, args: Sequence[str] | None = None, namespace: argparse.Namespace | None = None
    ) -> tuple[argparse.Namespace, list[str]]:
        """Parse a command's words, as argparse does."""
        if args is not None:
            args = with_plain_positions(args)
        return super().parse_known_args(args, namespace)


def with_plain_positions(arguments: Sequence[str]) -> list[str]:
    """Give the same words, with each position as two words that do not look like flags."""
    words = []
    waiting = list(arguments)
    while waiting:
        word = waiting.pop(0)
        flag, _, attached = word.partition("=")
        if not _takes_position(flag):
            words.append(word)
            continue
        if attached:
            waiting.insert(0, attached)
        angles, count = _leading_position(waiting)
        del waiting[:count]
        words.append(flag)
        words += [re.sub(r"^-(?=[\d.])", _MINUS, angle) for angle in angles]
    return words


def _takes_position(flag: str) -> bool:
    """Tell whether a word is one of those flags, or one that argparse would expand to it."""
    if flag in _POSITION_FLAGS:
        return True
    # An abbreviation of --target would suit --targets too, and is refused.
    return len(flag) > 3 and any(name.startswith(flag) for name in ("--pointing", "--center"))


def _leading_position(words: list[str]) -> tuple[Sequence[str], int]:
    """Give the two angles with which some words begin, and how many words they take."""
    # One quoted word, as in "10:40:00 -25:00:00"; or six, as in 10 40 00 -25 00 00.
    for count in (6, 1):
        angles = split_position(" ".join(words[:count]))
        is_one_angle = count == 1 and len(words) > 1 and re.match(r"[+-]?\d", words[1])
        if angles and len(words) >= count and not is_one_angle:
            return angles, count
    # A comma may stand between the two.
    return [word.removesuffix(",") for word in words[:2]], 2
