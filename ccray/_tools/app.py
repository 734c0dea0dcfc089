"""The commands. Everything heavy is imported inside a command, so that --help is quick."""

from pathlib import Path
from typing import Annotated, Any, cast

import typer

import ccray
from ccray._model.errors import InputError
from ccray._tools.exits import run_and_exit
from ccray._tools.flags import (
    Address,
    AsJson,
    Bounds,
    Data,
    Dim,
    EvalTimeout,
    Folder,
    IneqTol,
    Instance,
    Integrality,
    Log,
    LogScale,
    MaxEvals,
    Maximize,
    MaxTime,
    Noise,
    OnError,
    Parallelism,
    ProblemName,
    Progress,
    Resources,
    Seed,
    Seeded,
    Stragglers,
    Target,
    TermPattern,
    Terms,
    WarmStart,
    Workdir,
    Workers,
    option,
)

app = typer.Typer(
    help="Minimise large black-box functions by cooperative coevolution.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"ccray {ccray.__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", help="Print the version.", callback=_show_version, is_eager=True)
    ] = False,
) -> None:
    pass


@app.command()
def run(
    problem: ProblemName,
    method: Annotated[str, option("A preset (default auto); see `ccray list`.")] = "auto",
    grouping: Annotated[str | None, option("Replaces the preset's grouping.")] = None,
    subsolver: Annotated[str | None, option("Replaces the preset's subsolver.")] = None,
    max_evals: MaxEvals = None,
    max_time: MaxTime = None,
    target: Target = None,
    seed: Seed = None,
    workers: Workers = "auto",
    address: Address = None,
    output: Annotated[
        Path | None, option("A folder for the result, history and checkpoints.", "--output", "-o")
    ] = None,
    resume: Annotated[bool, option("Go on from --output.", "--resume")] = False,
    x0: Annotated[Path | None, option("The start point: a .npy, CSV or text file, or a run folder.")] = None,
    bounds: Bounds = None,
    integrality: Integrality = None,
    log_scale: LogScale = None,
    eq_tol: Annotated[float, option("How closely equalities must hold (default 1e-4).")] = 1e-4,
    ineq_tol: IneqTol = None,
    on_error: OnError = None,
    eval_timeout: EvalTimeout = None,
    noise: Noise = None,
    residuals: Annotated[bool, option("It returns residuals: minimise their sum of squares.", "--residuals")] = False,
    jac: Annotated[str | None, option("Its derivatives, as file.py:name; or true, if it returns them too.")] = None,
    jac_sparsity: Annotated[str | None, option("Which residuals read which variables.", metavar="FILE")] = None,
    terms: Terms = False,
    term_pattern: TermPattern = None,
    seeded: Seeded = False,
    maximize: Maximize = False,
    stragglers: Stragglers = None,
    log: Log = None,
    warm_start: WarmStart = None,
    batch_size: Annotated[int | None, option("For a Problem with batch=True: the most rows in a call.")] = None,
    parallelism: Parallelism = None,
    resources_per_worker: Resources = None,
    workdir: Workdir = None,
    dim: Dim = None,
    data: Data = None,
    instance: Instance = 1,
    progress: Progress = None,
    as_json: AsJson = False,
) -> None:
    """Minimise a problem."""
    from ccray._tools import inputs, printing

    found = inputs.find_problem(problem, dim, data, instance, bounds)
    found = inputs.noting_replaced(found, bounds, integrality, log_scale)
    result = ccray.minimize(
        inputs.with_derivatives(found, residuals, jac, jac_sparsity),
        x0=inputs.start_point(x0, found),
        integrality=inputs.mask("--integrality", integrality, found.dim),
        log_scale=inputs.mask("--log-scale", log_scale, found.dim),
        eq_tol=eq_tol,
        ineq_tol=ineq_tol or 0.0,
        method=method,
        grouping=grouping,
        subsolver=subsolver,
        max_evals=max_evals,
        max_time=max_time,
        target=target,
        seed=seed,
        workers=inputs.workers(workers),
        address=address,
        output=output,
        resume=resume,
        on_error=on_error or "raise",
        eval_timeout=eval_timeout,
        noise=inputs.noise(noise),
        parallelism=inputs.parallelism(parallelism),
        resources_per_worker=inputs.resources(resources_per_worker),
        workdir=workdir,
        terms=inputs.terms(terms, term_pattern),
        seeded=seeded,
        batch_size=batch_size,
        maximize=maximize,
        stragglers=cast(Any, stragglers or "wait"),
        log="auto" if log is None else log,
        warm_start=warm_start,
        progress=progress,
    )
    printing.finish(result, output, as_json)


@app.command()
def resume(
    folder: Folder,
    max_evals: Annotated[float | None, option("A new total budget.", metavar="N")] = None,
    max_time: MaxTime = None,
    target: Target = None,
    workers: Workers = "auto",
    address: Address = None,
    on_error: OnError = None,
    eval_timeout: EvalTimeout = None,
    noise: Noise = None,
    parallelism: Parallelism = None,
    resources_per_worker: Resources = None,
    workdir: Workdir = None,
    stragglers: Stragglers = None,
    log: Log = None,
    problem: Annotated[str | None, option("The problem, if it has moved or the run began in Python.")] = None,
    bounds: Annotated[Path | None, option("The run's bounds, if they are wider than the problem's own.")] = None,
    data: Data = None,
    progress: Progress = None,
    as_json: AsJson = False,
) -> None:
    """Go on with a run that was stopped, or give it a larger budget."""
    from ccray._tools import inputs, printing

    stored = inputs.stored_arguments(folder, problem, data, bounds)
    given: dict[str, Any] = {
        "max_evals": max_evals,
        "target": target,
        "on_error": on_error,
        "eval_timeout": eval_timeout,
    }
    given |= {"noise": noise and inputs.noise(noise), "workdir": workdir, "stragglers": stragglers, "log": log}
    given |= {
        "parallelism": inputs.parallelism(parallelism),
        "resources_per_worker": inputs.resources(resources_per_worker),
    }
    stored.update({name: value for name, value in given.items() if value is not None})
    result = ccray.minimize(
        **stored,
        max_time=max_time,
        workers=inputs.workers(workers),
        address=address,
        output=folder,
        resume=True,
        progress=progress,
    )
    printing.finish(result, folder, as_json)


@app.command()
def ask(
    folder: Folder,
    count: Annotated[int, option("The most trials to print (default 1).", "--count", "-n")] = 1,
    new: Annotated[bool, option("Leave out the trials that are out, which otherwise come first.", "--new")] = False,
    bounds: Bounds = None,
    x0: Annotated[Path | None, option("The start point: a .npy, CSV or text file, or a run folder.")] = None,
    n_ineq: Annotated[int | None, option("How many values g <= 0 an evaluation yields.")] = None,
    n_eq: Annotated[int | None, option("How many values h == 0.")] = None,
    method: Annotated[str | None, option("A preset (default auto); see `ccray list`.")] = None,
    max_evals: MaxEvals = None,
    target: Target = None,
    seed: Seed = None,
    parallelism: Annotated[int | None, option("How many evaluations you will run at once (default 4).")] = None,
    eq_tol: Annotated[float | None, option("How closely equalities must hold (default 1e-4).")] = None,
    ineq_tol: IneqTol = None,
    noise: Noise = None,
    terms: Terms = False,
    term_pattern: TermPattern = None,
    seeded: Seeded = False,
    maximize: Maximize = False,
    stragglers: Stragglers = None,
    log: Log = None,
    warm_start: WarmStart = None,
    as_json: AsJson = False,
) -> None:
    """Print points for you to evaluate, as CSV. With --bounds, it starts the run."""
    from ccray._tools import inputs, trials

    stored = trials.stored_arguments(folder) if bounds is None or (folder / "settings.json").exists() else {}
    if bounds:
        stored |= {"integrality": None, "log_scale": None} | trials.first_arguments(bounds, x0)
    elif x0:
        raise InputError("--x0 goes with --bounds.")
    given: dict[str, Any] = {"n_ineq": n_ineq, "n_eq": n_eq, "method": method, "max_evals": max_evals, "target": target}
    given |= {"seed": seed, "parallelism": parallelism, "eq_tol": eq_tol, "noise": noise and inputs.noise(noise)}
    given |= {"ineq_tol": ineq_tol, "seeded": seeded or None, "maximize": maximize or None}
    given |= {"stragglers": stragglers, "log": log, "warm_start": warm_start}
    if term_pattern or "terms" not in stored:
        given["terms"] = inputs.terms(terms, term_pattern)
    stored.update({name: value for name, value in given.items() if value is not None})
    if count < 0:
        raise InputError(f"--count must be at least 0, but got {count}.")
    trials.ask(folder, stored, count, new=new, as_json=as_json)


@app.command()
def tell(
    folder: Folder,
    file: Annotated[Path, typer.Argument(help="CSV with id, f (or terms t0..) and any g0.. and h0..; JSON; or -.")],
    as_json: AsJson = False,
) -> None:
    """Hand in the values of trials from `ccray ask`, and print the result so far."""
    from ccray._tools import printing, trials

    printing.print_result(trials.tell(folder, file), folder, as_json)


@app.command()
def show(
    folder: Folder,
    x: Annotated[bool, option("Write the best point as CSV, at full precision.", "--x")] = False,
    as_json: AsJson = False,
) -> None:
    """Print a stored run's result."""
    from ccray._tools import printing

    result = ccray.load(folder)
    if x and not as_json:
        printing.print_point(result, folder)
    else:
        printing.print_result(result, folder, as_json)


@app.command()
def plot(
    folders: Annotated[list[Path], typer.Argument(help="Run folders, or one folder of `ccray bench`.")],
    output: Annotated[Path, option("The picture's file (default plot.png).", "--output", "-o")] = Path("plot.png"),
    kind: Annotated[str, option("convergence (default), violation, targets, budget or structure.")] = "convergence",
) -> None:
    """Draw runs."""
    ccray.plot(folders, kind=kind, output=output)
    print(output)


@app.command()
def report(
    folder: Folder,
    output: Annotated[Path, option("The page's file (default report.html).", "--output", "-o")] = Path("report.html"),
) -> None:
    """Write a run, finished or not, as one HTML page."""
    print(ccray.report(folder, output))


@app.command()
def decompose(
    problem: ProblemName,
    grouping: Annotated[str, option("rdg (default), or another grouping.")] = "rdg",
    max_evals: Annotated[float | None, option("The most evaluations to spend.", metavar="N")] = None,
    seed: Seed = None,
    workers: Workers = "auto",
    bounds: Bounds = None,
    integrality: Integrality = None,
    log_scale: LogScale = None,
    noise: Noise = None,
    terms: Terms = False,
    term_pattern: TermPattern = None,
    dim: Dim = None,
    data: Data = None,
    instance: Instance = 1,
    as_json: AsJson = False,
) -> None:
    """Find which variables interact."""
    from ccray._tools import inputs, printing

    found = inputs.find_problem(problem, dim, data, instance, bounds)
    result = ccray.decompose(
        found,
        integrality=inputs.mask("--integrality", integrality, found.dim),
        log_scale=inputs.mask("--log-scale", log_scale, found.dim),
        grouping=grouping,
        max_evals=max_evals,
        seed=seed,
        workers=inputs.workers(workers),
        noise=inputs.noise(noise),
        terms=inputs.terms(terms, term_pattern),
    )
    printing.print_structure(found.name, result, as_json)


@app.command()
def bench(
    suite: Annotated[str, typer.Argument(help="A suite, or some of it: cec2013, cec2013:f4,f8, dispatch.")],
    method: Annotated[
        list[str] | None,
        option("Repeat it to compare (default auto). Parts may be joined, as in 'decc-rag+mine.py:Solver(size=20)'."),
    ] = None,
    runs: Annotated[int, option("Seeds 1 to this (default 25).")] = 25,
    max_evals: Annotated[float | None, option("The budget (default: the competition's).", metavar="N")] = None,
    stop_within: Annotated[float | None, option("End a run this close to a known optimum, such as 1e-8.")] = None,
    output: Annotated[Path | None, option("A folder to store runs in and to go on from.", "--output", "-o")] = None,
    style: Annotated[str, option("text (default), markdown, csv or latex.", "--format")] = "text",
    start: Annotated[str, option("own (default); or random or centre, the same for all methods.")] = "own",
    workers: Workers = "auto",
    address: Address = None,
    dim: Dim = None,
    data: Data = None,
    instance: Instance = 1,
    progress: Progress = None,
) -> None:
    """Compare methods on a suite, over many seeds."""
    from ccray._tools.bench.command import run_bench

    request = {"dim": dim, "data": data, "instance": instance}
    limits = {"max_evals": max_evals, "stop_within": stop_within}
    methods = method or ["auto"]
    print(run_bench(suite, request, limits, methods, runs, output, style, workers, address, progress, start))


@app.command("compile")
def compile_all() -> None:
    """Compile every solver now, so that no run on this machine waits for the compiler."""
    from ccray._tools.compile import compile_kernels

    compile_kernels()
    print("The kernels are compiled and cached.")


@app.command("list")
def list_names(as_json: AsJson = False) -> None:
    """Name the methods, groupings, subsolvers and built-in problems."""
    from ccray._tools import printing

    printing.print_names(as_json)


def main() -> None:
    run_and_exit(app)
