"""Tables as text: aligned for a terminal, or as Markdown or LaTeX for a paper."""

import re
import textwrap
from collections.abc import Collection, Sequence
from dataclasses import dataclass

from tabulate import tabulate

WIDTH = 120
"""The columns of a terminal."""
GAP = "  "
LEAST_LAST_WIDTH = 24


@dataclass(frozen=True)
class TextTable:
    """The headings and rows of a table, as text."""

    headings: Sequence[str]
    rows: Sequence[Sequence[str]]
    numbers: Collection[str] = ()
    """The headings of the columns that are aligned to the right."""

    def without_empty_columns(self) -> "TextTable":
        kept = [at for at in range(len(self.headings)) if any(row[at] for row in self.rows)]
        headings, *rows = ([row[at] for at in kept] for row in (self.headings, *self.rows))
        return TextTable(headings, rows, self.numbers)

    def aligned(self, most_lines: int | None = None) -> list[list[str]]:
        """The lines of the headings, and then those of each row. The last column wraps, to `most_lines` at most."""
        rows = [self.headings, *self.rows]
        widths = [max(len(row[at]) for row in rows) for at in range(len(self.headings) - 1)]
        indent = sum(widths) + len(GAP) * len(widths)
        last_width = max(len(row[-1]) for row in rows)

        def lines(row: Sequence[str]) -> list[str]:
            padded = [
                text.rjust(width) if heading in self.numbers else text.ljust(width)
                for text, width, heading in zip(row, [*widths, last_width], self.headings, strict=True)
            ]
            lead = "".join(text + GAP for text in padded[:-1])
            if self.headings[-1] in self.numbers:
                return [(lead + padded[-1]).rstrip()]
            first, *rest = wrapped(row[-1], max(WIDTH - indent, LEAST_LAST_WIDTH), most_lines) or [""]
            return [(lead + first).rstrip(), *(" " * indent + line for line in rest)]

        return list(map(lines, rows))

    def lines(self) -> list[str]:
        """All of the aligned table."""
        return [line for row in self.aligned() for line in row]

    def markdown(self) -> list[str]:
        rows = [[markdown_text(text) for text in row] for row in self.rows]
        return self._tabulated(rows, "pipe")

    def latex(self) -> list[str]:
        """A tabular that needs no package, with minus signs where the numbers have hyphens."""
        rows = [[re.sub(r"(?<!\S)([+-])(?=\d)", r"$\1$", latex_text(text)) for text in row] for row in self.rows]
        return self._tabulated(rows, "latex_raw")

    def _tabulated(self, rows: Sequence[Sequence[str]], style: str) -> list[str]:
        alignments = ["right" if heading in self.numbers else "left" for heading in self.headings]
        text: str = tabulate(rows, self.headings, style, disable_numparse=True, colalign=alignments)
        return text.splitlines()


def wrapped(text: str, width: int = WIDTH, most_lines: int | None = None, indent: str = "") -> list[str]:
    """A text in lines, all but the first with `indent`. A name is never broken, nor an option parted from its value."""
    glued = re.sub(r"(?<!\S)(--[a-z-]+) (?=\S*\d)", "\\1\0", text)
    lines = textwrap.wrap(
        glued, width, subsequent_indent=indent, max_lines=most_lines, placeholder=" ...", break_long_words=False,
        break_on_hyphens=False,
    )  # fmt: skip
    return [line.replace("\0", " ") for line in lines]


def markdown_text(text: str) -> str:
    """Escape what Markdown would take for markup. An underscore within a word is none."""
    return re.sub(r"[\\|*`<>\[\]$]|\b_|_\b", r"\\\g<0>", text)


def latex_text(text: str) -> str:
    """Escape what LaTeX would take for markup."""
    named = {"\\": "textbackslash", "~": "textasciitilde", "^": "textasciicircum", "<": "textless", ">": "textgreater"}
    return re.sub(
        r"[&%$#_{}\\~^<>]", lambda found: f"\\{named[found[0]]}{{}}" if found[0] in named else f"\\{found[0]}", text
    )
