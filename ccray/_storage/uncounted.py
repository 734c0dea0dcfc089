"""The evaluations in a run's log that its checkpoint does not count, since their turns had not ended."""

import json
import logging
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from ccray._engine.record import Record
from ccray._engine.state import RunState
from ccray._evaluation.journal import Best, Book, Kind, Paid, checksum_of, digest_of
from ccray._evaluation.ranking import result_key
from ccray._evaluation.setup import Setup
from ccray._model.state import copied
from ccray._numerics.types import Array, Json
from ccray._storage.log import Reader, Stored

OLD_TRIALS = "trials.jsonl"  # where earlier releases kept what was told


def read_uncounted(reader: Reader, setup: Setup, state: RunState) -> dict[int, Paid]:
    """By number. It also makes `state.partial` the record with them."""
    found, record = dict[int, Paid](), copied(state.record)
    for stored in reader:
        numbers = stored.batch["number"].to_numpy()
        if (uncounted := ~state.counts(numbers)).any():
            _read_rows(stored, uncounted, setup, state, found, record)
            state.issued = max(state.issued, int(numbers.max()) + 1)
    if record.nfev > state.record.nfev and record.nfev >= state.evaluated.nfev:
        state.partial = record
    return found


def _read_rows(
    stored: Stored, wanted: Array, setup: Setup, state: RunState, found: dict[int, Paid], record: Record
) -> None:
    problem, batch = setup.problem, stored.batch
    opposed = state.constraint_check.opposed if state.constraint_check else None
    limits = None if state.sizes is None else setup.rows(state.sizes).with_opposed(opposed).limits()
    numbers, kinds, seeds, failures = (batch[name].to_pylist() for name in ("number", "kind", "seed", "failure"))
    for row, x in enumerate(stored.points()):
        if not wanted[row] or numbers[row] in found:
            continue
        outputs, packed = batch["outputs"][row].values.to_numpy().copy(), batch["derivatives"][row].values
        point, kind = np.append(x, seeds[row]) if problem.seeded else x, Kind(kinds[row])
        digest = digest_of(point) + bytes(packed is not None)
        derivatives = None if packed is None else packed.to_numpy().copy()
        found[numbers[row]] = paid = Paid(checksum_of(point), outputs, kind, failures[row], derivatives, digest)
        record.count(paid)
        if limits is not None and outputs.size == 1 + limits.shape[1]:
            record.consider(Best(result_key(outputs, limits), x.copy(), outputs), problem.space)


def book_for(uncounted: dict[int, Paid], state: RunState) -> Book:
    """Given the state as it is about to go on. If its plan has been given up, it has counted them all."""
    book, counted = Book(), state.counts(np.array(list(uncounted), np.int64))
    for (number, paid), is_counted in zip(uncounted.items(), counted, strict=True):
        if not is_counted:
            book.by_number[number] = paid
        elif state.measured.accuracy.repeats and paid.digest:  # a random model must not be given one sample twice
            book.by_point[paid.digest] = paid
    return book


def told_lines(told: dict[int, Paid], asked: Iterable[int]) -> list[str]:
    """For the checkpoint of an `Optimizer`, which so survives the loss of its log."""
    lines: list[Json] = [{"asked": sorted(asked)}]
    for number, paid in told.items():
        values = [value if np.isfinite(value) else str(value) for value in paid.outputs.tolist()]
        lines.append({"id": number, "point": paid.checksum, "outputs": values, "kind": paid.kind})
    return list(map(json.dumps, lines))


def read_told(saved: list[str], folder: Path) -> tuple[dict[int, Paid], set[int]]:
    """What was told and what was asked for: from a checkpoint's lines, and from the file of an earlier release."""
    path, told, asked = folder / OLD_TRIALS, dict[int, Paid](), set[int]()
    for line in [*saved, *(path.read_text(errors="replace").splitlines() if path.exists() else [])]:
        try:
            entry = json.loads(line)
            asked.update(entry.get("asked", ()))
            for one in [] if "asked" in entry else entry.get("told", [entry]):
                told[one["id"]] = Paid(one["point"], np.array(one["outputs"], float), Kind(one.get("kind", "point")))
        except (ValueError, KeyError, TypeError, AttributeError):
            logging.getLogger("ccray").warning("ccray: a line of %s is damaged, and is passed over.", path)
    return told, asked
