"""Progress bars: shown on a terminal and in a notebook, silent elsewhere."""

from __future__ import annotations

import html
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

from tqdm import tqdm

_DELAY_SECONDS = 1.0
_REDRAW_SECONDS = 0.2


def progress_bar(
    description: str, total: float | None, unit: str = "task", *, initial: int = 0, unit_scale: bool = False
) -> tqdm:
    """A bar, on standard error or under the running cell, that appears once the work has taken a second."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    if hasattr(shell, "kernel"):
        bar: Callable[..., tqdm] = partial(_NotebookBar, _CellOutput.under_running_cell(shell))
    else:
        bar = partial(tqdm, delay=_DELAY_SECONDS, disable=None)
    return bar(desc=description, total=total, unit=unit, initial=initial, unit_scale=unit_scale, leave=False)


class _CellOutput:
    """One output of a cell, which shows the open bars and is blank when there are none.

    A fit makes dozens of short passes. With an output each, as in `tqdm.notebook`, they leave as many gaps.
    """

    _latest: _CellOutput | None = None

    def __init__(self, cell: object) -> None:
        self._cell = cell
        self._bars: list[_NotebookBar] = []
        self._lock = threading.RLock()
        self._output: Any = None
        self._widget: Any = None
        self._shown = False
        self._drawn_at = -_REDRAW_SECONDS

    @classmethod
    def under_running_cell(cls, shell: Any) -> _CellOutput:
        cell = getattr(shell, "parent_header", {}).get("msg_id"), shell.execution_count
        if cls._latest is None or cls._latest._cell != cell:
            cls._latest = cls(cell)
        return cls._latest

    def add(self, bar: _NotebookBar) -> None:
        with self._lock:
            self._bars.append(bar)
            self.draw()

    def remove(self, bar: _NotebookBar) -> None:
        with self._lock:
            self._bars = [other for other in self._bars if other is not bar]
            if self._shown and not self._bars:
                self._put({"text/plain": ""}, raw=True)
                if self._widget is not None:
                    self._widget.layout.close()
                    self._widget.close()
                self._shown = False
                self._widget = None

    def draw(self) -> None:
        """Show all open bars, once the oldest is due."""
        with self._lock:
            states = [bar.format_dict for bar in self._bars]
            now = time.monotonic()
            if not states or states[0]["elapsed"] < _DELAY_SECONDS or now < self._drawn_at + _REDRAW_SECONDS:
                return
            if not self._shown:
                with suppress(ImportError):
                    from ipywidgets import HTML

                    self._widget = HTML()
                    self._put(self._widget)
            if self._widget is not None:
                self._widget.value = "".join(map(_as_html, states))
            else:
                lines = (tqdm.format_meter(**{**state, "ncols": 90}) for state in states)
                self._put({"text/plain": "\n".join(lines)}, raw=True)
            self._shown = True
            self._drawn_at = now

    def _put(self, content: Any, raw: bool = False) -> None:
        from IPython.display import display

        if self._output is None:
            self._output = display(content, raw=raw, display_id=True)
        else:
            self._output.update(content, raw=raw)


def _as_html(state: dict[str, Any]) -> str:
    amount = f' value="{state["n"]}" max="{state["total"]}"' if state["total"] else ""
    text = tqdm.format_meter(**{**state, "ncols": 0})
    return f"<div><progress{amount}></progress> {html.escape(text)}</div>"


class _NotebookBar(tqdm):
    """Counts as tqdm does, and leaves the drawing to its cell's output."""

    monitor_interval = 0

    def __init__(self, cell_output: _CellOutput, **options: Any) -> None:
        self._cell_output = cell_output
        super().__init__(gui=True, miniters=0, mininterval=_REDRAW_SECONDS, **options)
        if not self.disable:
            cell_output.add(self)

    def display(self, *_: Any, **__: Any) -> None:
        self._cell_output.draw()

    def clear(self, *_: Any, **__: Any) -> None:
        """Nothing is on the stream, so nothing is in the way of a message."""

    def close(self) -> None:
        self._cell_output.remove(self)
        super().close()
