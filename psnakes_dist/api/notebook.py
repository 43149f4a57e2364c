"""A progress bar and a summary in Jupyter. They are plain HTML, so they need no widgets."""

import sys
from html import escape
from typing import Any

from astropy.table import Table

from psnakes_dist.report.summary import summary_of


class Display:
    """One output of a notebook's cell, which is written over. Elsewhere it shows nothing."""

    def __init__(self) -> None:
        ipython = sys.modules.get("IPython")
        self._is_on = hasattr(ipython and ipython.get_ipython(), "kernel")
        self._handle: Any = None
        self._shown = ""

    def say(self, text: str) -> None:
        self._show(text, escape(text))

    def progress(self, done: int, total: int) -> None:
        text = f"{done:,} of {total:,} patches searched"
        self._show(text, progress_html(done, total, text))

    def summary(self, table: Table) -> None:
        if self._is_on:
            self._show(summary_of(table).headline, summary_html(table))

    def _show(self, text: str, html: str) -> None:
        if not self._is_on or html == self._shown:
            return
        from IPython.display import display

        bundle, self._shown = {"text/plain": text, "text/html": html}, html
        if self._handle is None:
            self._handle = display(bundle, raw=True, display_id=True)
        else:
            self._handle.update(bundle, raw=True)


def progress_html(done: int, total: int, text: str) -> str:
    """A bar with `text` beside it."""
    return f'<progress value="{done}" max="{max(total, 1)}"></progress> {escape(text)}'


def summary_html(table: Table) -> str:
    """A catalogue's headline, its brightest rows, and what its checks say."""
    summary = summary_of(table)
    lines = [
        "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"
        for tag, rows in (("th", [summary.headings]), ("td", summary.brightest))
        for cells in rows
    ]
    texts = [*summary.remarks, *(f"Warning: {text}" for text in summary.warnings)]
    # The classes keep MathJax from reading a unit or a file's name as a formula.
    return (
        f'<div class="tex2jax_ignore mathjax_ignore"><p><b>{escape(summary.headline)}</b></p>'
        + (f"<table>{''.join(lines)}</table>" if summary.brightest else "")
        + "".join(f"<p>{escape(text)}</p>" for text in texts)
        + "</div>"
    )
