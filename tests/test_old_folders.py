"""A folder written by any release opens whole, and goes on."""

import json
import shutil
import tarfile

import numpy as np
import pytest
from helpers import ROOT, command
from released_folders import BENCH, BUDGET, CUT_AT, cases, valley
from released_kinds import KINDS, TELLING, TOLD

import ccray


def archives(pattern):
    @pytest.fixture(scope="module", params=sorted((ROOT / "tests/fixtures").glob(pattern)), ids=lambda p: p.name)
    def extracted(request, tmp_path_factory):
        root = tmp_path_factory.mktemp("frozen")
        with tarfile.open(request.param) as tar:
            tar.extractall(root, filter="data")
        return root

    return extracted


frozen, frozen_kinds = archives("format-*.tar.xz"), archives("kinds-*.tar.xz")


@pytest.mark.parametrize("ending", ["finished", "cut"])
@pytest.mark.parametrize("name", cases())
def test_a_run_keeps_its_best_point_count_and_history_and_goes_on(frozen, name, ending):
    folder, arguments = frozen / f"{name}-{ending}", cases()[name]
    old = ccray.load(folder)
    assert old.nfev == (BUDGET if ending == "finished" else CUT_AT) and valley(old.x) == old.fun
    assert old.history.num_rows == old.nit and sorted(np.concatenate(old.groups)) == list(range(8))

    same = ccray.minimize(valley, output=folder, resume=True, **arguments | {"max_evals": old.nfev})
    assert (same.x.tolist(), same.fun, same.nfev, same.maxcv) == (old.x.tolist(), old.fun, old.nfev, old.maxcv)
    assert same.history.equals(old.history)

    more = ccray.minimize(valley, output=folder, resume=True, **arguments | {"max_evals": 4 * BUDGET})
    assert more.success and more.nfev == 4 * BUDGET and valley(more.x) == more.fun
    assert more.fun <= old.fun and more.history.slice(0, old.nit).select(old.history.column_names).equals(old.history)
    assert more.fun < old.fun or old.fun < 7  # unless it was already deep in the valley
    if "turns" in old.history.column_names:  # the user's own state has come through
        before, after = (history["turns"].drop_null() for history in (old.history, more.history.slice(old.nit)))
        assert after[0].as_py() > before[-1].as_py() > 1


@pytest.mark.parametrize("ending", ["finished", "cut"])
@pytest.mark.parametrize("name", KINDS)
def test_every_kind_of_run_opens_whole_and_goes_on(frozen_kinds, name, ending):
    folder, kind = frozen_kinds / f"{name}-{ending}", KINDS[name]
    old = ccray.load(folder)
    assert old.history.num_rows == old.nit and old.status == (0 if ending == "finished" else 6)
    more = kind.run(kind.model, output=folder, resume=True, workers=1, max_evals=kind.budget + 1500)
    assert more.success and more.nfev + more.njev == kind.budget + 1500
    assert more.history.slice(0, old.nit).select(old.history.column_names).equals(old.history)
    assert more.fun <= old.fun or not kind.repeats


@pytest.mark.parametrize("name", TELLING)
def test_an_optimizer_keeps_all_that_was_told_and_goes_on(frozen_kinds, name):
    (model, options), old = TELLING[name], ccray.load(frozen_kinds / name)
    with ccray.Optimizer(**options, output=frozen_kinds / name, resume=True) as optimizer:
        assert (optimizer.result.nfev, optimizer.result.fun) == (TOLD, old.fun)
        told = TOLD
        while not optimizer.done:
            for trial in optimizer.ask(8):
                optimizer.tell(trial, model(trial.x))
                told += 1
    assert optimizer.result.success and optimizer.result.nfev == told == 1000


def test_a_benchmark_folder_takes_further_seeds(frozen, tmp_path):
    import pyarrow.parquet as pq

    old = pq.read_table(frozen / "bench/runs.parquet")
    ccray.plot(frozen / "bench", output=tmp_path / "bench.png")
    assert command(*BENCH, "--runs", 3, "--workers", 1, "--output", frozen / "bench").returncode == 0
    new = pq.read_table(frozen / "bench/runs.parquet")
    assert new.slice(0, old.num_rows).equals(old) and 2 * new.num_rows == 3 * old.num_rows


def test_the_command_resumes_a_built_in_problem(tmp_path):
    folder = shutil.copytree(ROOT / "tests/fixtures/format-1", tmp_path / "run")
    stored = ccray.load(folder)
    assert (stored.nfev, stored.seed, stored.method, stored.x.shape) == (3000, 1, "auto", (20,))
    assert stored.history["nfev"][-1].as_py() == 3000 and sum(map(len, stored.groups)) == 20
    assert ccray.problems.get("coupled:f5", dim=20)(stored.x) == pytest.approx(stored.fun)
    resumed = json.loads(command("resume", folder, "--max-evals", 20_000, "--json").stdout)
    assert resumed["nfev"] == 20_000 and resumed["success"] and resumed["fun"] < stored.fun
