"""The flags that several commands share."""

from pathlib import Path
from typing import Annotated, Any

import typer


def option(text: str, *names: str, metavar: str | None = None) -> Any:
    return typer.Option(*names, help=text, metavar=metavar, show_default=False)


ProblemName = Annotated[
    str, typer.Argument(metavar="PROBLEM", help="A built-in name such as cec2010:f4, or file.py:name.")
]
Folder = Annotated[Path, typer.Argument(help="A run folder.")]
Dim = Annotated[float | None, option("Variables of a built-in problem.", metavar="N")]
Data = Annotated[Path | None, option("A folder of the organisers' data files.")]
Instance = Annotated[int, option("Which seeded instance of a built-in problem (default 1).")]
Bounds = Annotated[
    Path | None,
    option("A .npy, CSV or text file with a low and a high bound per variable, and perhaps its name, type and log."),
]
Integrality = Annotated[str | None, option("The integers: all, or numbers such as 0,3,10-19.", metavar="WHICH")]
LogScale = Annotated[str | None, option("Those to search by decades, likewise.", metavar="WHICH")]
MaxEvals = Annotated[float | None, option("The budget, such as 3e6 (default: 3000 per variable).", metavar="N")]
MaxTime = Annotated[float | None, option("A time limit.", metavar="SECONDS")]
Target = Annotated[float | None, option("Stop at a feasible value this low.")]
Seed = Annotated[int | None, option("One seed gives one result.")]
Workers = Annotated[str, option("auto (default), 1 for this process, N actors, or -1 for every CPU.", metavar="N")]
Address = Annotated[str | None, option("A Ray cluster, such as 'auto' on its head.")]
OnError = Annotated[str | None, option("raise (default), or skip: a point whose evaluation fails ranks last.")]
EvalTimeout = Annotated[float | None, option("End an evaluation after this long.", metavar="SECONDS")]
Noise = Annotated[
    str | None, option("auto (default), the standard deviation of the model's error, or 0.", metavar="SD")
]
Parallelism = Annotated[
    str | None, option("The workers to plan for (default 4), or auto for those present.", metavar="N")
]
Resources = Annotated[str | None, option("What each worker reserves, such as CPU=4,GPU=1.", metavar="LIST")]
Workdir = Annotated[Path | None, option("The model runs in a private copy of this folder.")]
Progress = Annotated[bool | None, option("On standard error (default: in a terminal).", "--progress/--no-progress")]
AsJson = Annotated[bool, option("Print one JSON object.", "--json")]
Terms = Annotated[bool, option("It yields a vector of terms: minimise their sum.", "--terms")]
TermPattern = Annotated[Path | None, option("A matrix of which variables each term mainly depends on.", metavar="FILE")]
IneqTol = Annotated[float | None, option("By how much inequalities may be broken (default 0).")]
Seeded = Annotated[bool, option("It takes a seed, and repeats its values given that.", "--seeded")]
Maximize = Annotated[bool, option("Maximise the objective.", "--maximize")]
Stragglers = Annotated[str | None, option("wait (default), or skip: go on without the slowest points.")]
Log = Annotated[bool | None, option("Keep every evaluation (default: for a Python model).", "--log/--no-log")]
WarmStart = Annotated[Path | None, option("The folder of a similar run, to start from.")]
