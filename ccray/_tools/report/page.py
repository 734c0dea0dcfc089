"""The report's page. It has no script, and refers to no other file."""

import html
import os
from pathlib import Path

import numpy as np

import ccray
from ccray._api.evaluations import LogView
from ccray._api.load import load, with_run_details
from ccray._api.notebook import summary_html
from ccray._api.result import Result, Run
from ccray._model.errors import InputError, brief
from ccray._storage.folder import write_atomically
from ccray._tools.axes import plain_style
from ccray._tools.report.sections import SECTIONS

_MEANINGS = {
    "converged": "More evaluations are unlikely to pay.",
    "unfinished": "More evaluations may pay, or the run cannot tell.",
    "unimproved": "The answer is no better than the start, which is not known to be a minimum.",
}
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2430; background: white; max-width: 900px; margin: 2em auto;
       padding: 0 1em; overflow-wrap: anywhere }
h2 { margin-top: 1.8em; border-bottom: 1px solid #d5dae1 }
img { max-width: 100% }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
td, th { padding: 0.15em 1.5em 0.15em 0; border-bottom: 1px solid #eceff3; vertical-align: top; min-width: 6em }
pre { background: #f4f6f8; padding: 1em; white-space: pre-wrap }
footer { margin-top: 3em; color: #5b6675 }
.verdict { padding: 0.6em 1em; border-left: 6px solid }
.converged { border-color: #2c7d45; background: #e8f5ec }
.unfinished { border-color: #b97a00; background: #fdf4e0 }
.unimproved { border-color: #b83232; background: #fbeaea }
"""


def report(run: Run, output: str | os.PathLike[str] = "report.html") -> Path:
    """Writes a run as one HTML page that needs no other file, and returns the page's path.

    Args:
        run: A result, or the folder of a run, which may be in progress.
        output: The page's file. An existing one is replaced.
    """
    if not isinstance(run, Result | str | os.PathLike):
        raise InputError(f"Cannot report on {brief(run)}. Give a result of ccray.minimize, or a run folder.")
    if not isinstance(output, str | os.PathLike) or Path(output).suffix.lower() not in (".html", ".htm"):
        raise InputError(f"output is {brief(output)}. Give the name of an HTML file, such as report.html.")
    path = Path(output).expanduser()
    page = _page(with_run_details(run if isinstance(run, Result) else load(run)))
    try:
        write_atomically(path.parent, {path.name: lambda file: file.write(page.encode(errors="backslashreplace"))})
    except OSError as error:
        raise InputError(f"Cannot write the report to {path}: {error.strerror}. Choose another file.") from None
    return path


def _page(result: Result) -> str:
    log, title, verdict = LogView(result), html.escape(result.problem), html.escape(result.verdict)
    with plain_style(), np.errstate(all="ignore"):
        sections = {heading: write(result, log) for heading, write in SECTIONS.items()}
    origin = f"Method {result.method}, seed {result.seed}. Written by ccray {ccray.__version__}."
    lines = [
        '<!DOCTYPE html><html lang="en"><head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{title}</title><style>{_STYLE}</style></head><body><h1>{title}</h1>",
        f'<p class="verdict {verdict}"><b>{verdict.capitalize()}.</b> {_MEANINGS.get(verdict, "")}</p>',
        summary_html(result),
        *(f"<h2>{heading}</h2>{content}" for heading, content in sections.items() if content),
        f"<footer>{html.escape(origin)}</footer></body></html>",
    ]
    return "\n".join(lines)
