"""Progress on standard error: a live bar in a terminal, one rewritten line in a notebook, lines in a log."""

import math
import sys
import time
from typing import Any

_LOG_SECONDS, _LIVE_SECONDS = 5.0, 0.2
_REMEMBERED = 1000  # updates


def _in_notebook() -> bool:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel")


def _in_terminal() -> bool:
    return bool(sys.stderr and sys.stderr.isatty())


def wanted_by_default() -> bool:
    return _in_terminal() or _in_notebook()


class Progress:
    def __init__(self, total: int, done: int, deadline: float) -> None:
        self._total, self._first, self._deadline = total, done, deadline
        self._began, self._shown = time.monotonic(), -float("inf")
        self._notebook, self._width = _in_notebook(), 0
        self._marks = [(self._began, done)]  # times and counts, from the first evaluation on
        self._bar: Any = None
        if _in_terminal() and not self._notebook:
            from rich import console, progress

            columns = (progress.BarColumn(bar_width=12), progress.TextColumn("{task.description}", markup=False))
            self._bar = progress.Progress(*columns, console=console.Console(stderr=True), redirect_stdout=False)
            self._task = self._bar.add_task("starting", total=total)
            self._bar.start()

    @property
    def is_due(self) -> bool:
        return time.monotonic() - self._shown >= (_LIVE_SECONDS if self._bar or self._notebook else _LOG_SECONDS)

    def show(self, done: int, best: float, violation: float, *, last: bool = False) -> None:
        self._shown = now = time.monotonic()
        # Starting workers and compiling take long, so the pace is that of the later part only.
        if done > self._marks[-1][1] or not self._marks[-1][1] - self._first:
            self._marks = [*(self._marks if self._marks[-1][1] > self._first else []), (now, done)][-_REMEMBERED:]
        since, before = (self._began, self._first) if last else self._marks[(len(self._marks) - 1) // 2]
        rate = (done - before) / max(now - since, 1e-9)
        line = f"{done:,}/{self._total:,} evals"
        if not math.isnan(best):
            line += f"  best {best:.6g}" + (f" (violation {violation:.2g})" if violation else "")
        if rate:
            left = 0 if last else min((self._total - done) / rate, self._deadline - now)
            line += f"  {rate:,.{0 if rate > 10 else 2}f}/s  {_clock(left)} left"
        if self._bar:
            self._bar.update(self._task, completed=done, description=line)
        elif self._notebook:
            self._width = max(self._width, len(line))
            print("\r" + line.ljust(self._width), end="\n" if last else "", file=sys.stderr, flush=True)
        else:
            print(f"ccray: {line}", file=sys.stderr, flush=True)

    def close(self) -> None:
        if self._bar:
            self._bar.stop()


def _clock(seconds: float) -> str:
    if not seconds < 1e9:
        return "?"
    minutes, second = divmod(max(round(seconds), 0), 60)
    return f"{minutes // 60}:{minutes % 60:02}:{second:02}"
