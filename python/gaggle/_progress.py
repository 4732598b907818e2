"""Shows how far some work has come: in a notebook, on a terminal, or else not at all."""

from __future__ import annotations

import html
import os
import sys
import unicodedata
from collections.abc import Sequence
from typing import Any

BAR_COLUMNS = 20
TITLE_COLUMNS = 30
USUAL_COLUMNS = 80
ERASE_LINE = "\r\x1b[K"


def printable(text: str) -> str:
    """Spell out the characters by which a user's text could steer a terminal."""
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in text)


def shorten(text: str, columns: int) -> str:
    used = 0
    for count, char in enumerate(text):
        used += 2 if unicodedata.east_asian_width(char) in "WF" else 1
        if used > columns:
            return text[:count]
    return text


class Progress:
    """Shows nothing. It is the base of the others."""

    def show(self, title: str, done: int, total: int, detail: str) -> None:
        """Replace what was shown before."""

    def explain(self, notes: Sequence[str]) -> None:
        """Say what holds the work up. No notes mean that nothing does any more."""

    def close(self) -> None:
        """Leave the last state in view."""


class LogProgress(Progress):
    """Prints only the notes."""

    def explain(self, notes: Sequence[str]) -> None:
        for note in notes:
            print(printable(note), file=sys.stderr, flush=True)


class TerminalProgress(LogProgress):
    """Draws one line on standard error again and again."""

    _drawn = False

    def show(self, title: str, done: int, total: int, detail: str) -> None:
        bar = "#" * (BAR_COLUMNS * done // max(total, 1))
        line = f"{shorten(printable(title), TITLE_COLUMNS)} [{bar:{BAR_COLUMNS}}] {done}/{total} {printable(detail)}"
        try:
            columns = os.get_terminal_size(sys.stderr.fileno()).columns or USUAL_COLUMNS
        except (OSError, ValueError):
            columns = USUAL_COLUMNS
        # A line that wraps could not be erased.
        print(ERASE_LINE + shorten(line, columns - 1), end="", file=sys.stderr, flush=True)
        self._drawn = True

    def explain(self, notes: Sequence[str]) -> None:
        if notes:
            print(ERASE_LINE, end="", file=sys.stderr)
            self._drawn = False
        super().explain(notes)

    def close(self) -> None:
        if self._drawn:
            print(file=sys.stderr, flush=True)


class NotebookProgress(Progress):
    """Updates one output of the running cell. It needs no widgets."""

    def __init__(self) -> None:
        self._handle: Any = None
        self._shown: dict[str, str] = {}
        self._notes: list[str] = []

    def show(self, title: str, done: int, total: int, detail: str) -> None:
        title = printable(title)
        counts = f"{done}/{total} {printable(detail)}"
        bar = f'<progress value="{done}" max="{max(total, 1)}"></progress>'
        lines = [f"{as_html(title)} {bar} {as_html(counts)}", *map(as_html, self._notes)]
        output = {
            "text/html": "".join(f"<div>{line}</div>" for line in lines),
            "text/plain": "\n".join([f"{title} {counts}", *self._notes]),
        }
        if self._handle is None:
            self._handle = sys.modules["IPython.display"].display(output, raw=True, display_id=True)
        elif output != self._shown:
            self._handle.update(output, raw=True)
        self._shown = output

    def explain(self, notes: Sequence[str]) -> None:
        self._notes = [printable(note) for note in notes]


def as_html(text: str) -> str:
    # A notebook would typeset what lies between two dollar signs, but not inside <code>.
    return f"<code>{html.escape(text)}</code>"


def open_progress() -> Progress:
    """Return the kind that suits where the program runs."""
    # IPython is no dependency. In a kernel, these have been imported.
    if "IPython.display" in sys.modules and hasattr(sys.modules["IPython"].get_ipython(), "kernel"):
        return NotebookProgress()
    if sys.stderr is None:
        return Progress()
    if sys.stderr.isatty() and os.environ.get("TERM") != "dumb":
        return TerminalProgress()
    return LogProgress()
