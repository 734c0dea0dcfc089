"""Runs the scoreboard's cells on every core, and keeps each score as it arrives."""

import ast
import functools
import importlib
import json
import logging
import multiprocessing
import time
import warnings
import zlib
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from scoreboard import by_terms, functions, models, problems, records, solvers
from scoreboard.case import Case

RIVALS = "rivals"
KINDS = problems.KINDS | {"terms": by_terms.PROBLEMS} | ({"models": models.MODELS} if models.FOLDER.is_dir() else {})
ALL_KINDS = KINDS | records.KINDS


class Cell(NamedTuple):
    kind: str
    problem: str
    seed: int  # of the instance and of the run
    each: float  # evaluations a variable


class Side(NamedTuple):
    """What is scored: ccray under some settings, or the rivals."""

    name: str
    settings: tuple[str, ...] = ()
    stretch: float = 1.0  # of every budget


def build(kind: str, problem: str, seed: int) -> Case:
    return ALL_KINDS[kind][problem](np.random.default_rng([seed, zlib.crc32(f"{kind} {problem}".encode())]))


def _keywords(settings: Iterable[str]) -> dict[str, Any]:
    """A setting is `keyword=value` for `minimize`, `module:NAME=value` for a constant, or `no=offer`."""
    keywords = {}
    for name, _, text in (setting.partition("=") for setting in settings):
        if name == "no":
            del importlib.import_module("ccray._engine.policy.offers").OFFERS[text]
        elif ":" in name:
            path, _, constant = name.removeprefix("ccray.").partition(":")
            module = importlib.import_module(f"ccray.{path}")
            getattr(module, constant)
            setattr(module, constant, ast.literal_eval(text))
        else:
            keywords[name] = ast.literal_eval(text)
    return keywords


_applied = functools.cache(_keywords)


def score(side: Side, task: tuple[str, str, int, list[float]]) -> list[tuple[Cell, dict[str, float], float]]:
    """Of one instance at the budgets that are not done yet: the digits by solver, and the seconds."""
    from threadpoolctl import threadpool_limits

    logging.getLogger("ccray").setLevel(logging.ERROR)
    kind, problem, seed, done = task
    case, rows = build(kind, problem, seed), []
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        for each in (each for each in case.budgets if each not in done):
            budget, began = round(each * side.stretch * len(case.bounds)), time.process_time()
            functions.seed_noise(seed)
            if side.name == RIVALS:
                points = {name: solvers.by_rival(name, case, budget, seed) for name in solvers.RIVALS}
            else:
                points = {"ccray": solvers.by_ccray(case, budget, seed, **_applied(side.settings))}
            digits = {name: case.digits(x) for name, x in points.items() if x is not None}
            rows.append((Cell(kind, problem, seed, each), digits, time.process_time() - began))
    return rows


def read(path: Path) -> dict[Cell, dict[str, float]]:
    lines = path.read_text().splitlines() if path.exists() else []
    return {Cell(*cell): digits for cell, digits, _ in map(json.loads, lines)}


def run(side: Side, path: Path, kinds: Iterable[str], seeds: Iterable[int], processes: int | None) -> None:
    """A kind may be narrowed to one problem, as in "rugged/funnel"."""
    done, tasks = read(path), []
    for seed in seeds:
        for kind, _, only in (name.partition("/") for name in kinds):
            for problem in [only] if only else ALL_KINDS[kind]:
                tasks.append((kind, problem, seed, [cell.each for cell in done if cell[:3] == (kind, problem, seed)]))
    path.parent.mkdir(parents=True, exist_ok=True)
    with multiprocessing.get_context("spawn").Pool(processes) as pool, path.open("a") as file:
        for rows in pool.imap_unordered(functools.partial(score, side), tasks):
            file.writelines(json.dumps(row) + "\n" for row in rows)
            file.flush()
