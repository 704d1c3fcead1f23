"""The three ways past a log's gaps and blanks: bridging them, splitting at them, and resampling."""

import dataclasses
import functools

import numpy as np

from jaxsylv.core import InputError

from ._log import Log
from .clocks._sampling import (
    IRREGULAR,
    NEIGHBOURS,
    count_samples,
    hold_input,
    interpolate,
    measure_move,
    place_readings,
)

# An interruption of up to so many samples is always bridged.
_BRIEF = 10
# Splitting has shredded a log if it leaves more than so many pieces, most of them shorter than so many rows.
_FEW_PIECES, _SHORT_PIECE = 10, 100
# The most samples that resampling and bridging may make of one row.
_MOST_RESAMPLED, _MOST_BRIDGED = 10, 1000


@dataclasses.dataclass(frozen=True)
class Piece:
    """An evenly sampled experiment: the log's `rows` that it was made from, and its `values` by column."""

    rows: np.ndarray
    values: dict[int, np.ndarray]


Mended = tuple[list[Piece], list[str]]
"""The experiments in a log, and sentences that say what was done to get them."""


def bridge(log: Log) -> Mended:
    """Hold the inputs and leave readings missing; start a new experiment where the inputs cannot be trusted to hold."""
    if log.roles["states"]:
        if not log.faults():
            return [Piece(np.arange(log.length), log.values)], []
        pieces, said = _cut_at_every_fault(log)
        return pieces, ["States cannot be left missing, so nothing is bridged.", *said]
    positions = _find_positions(log)
    stretches = _keep_usable(log, _find_stretches(log, positions))
    filled = [_fill(log, rows, positions[rows]) for rows in stretches]
    pieces = [piece for piece, _ in filled]
    said = [] if all(counted for _, counted in filled) else [_say_placed_by_time(log)]
    said += _say_filled(log, pieces) + _say_crowded(log)
    if len(pieces) > 1:
        place = log.place(pieces[1].rows[0])
        said.append(
            f"The log breaks off for too long to bridge, or starts again, so it is read as {len(pieces)} experiments; "
            f"the second starts at {place}."
        )
    if dropped := log.length - sum(len(each.rows) for each in pieces):
        said.append(f"That leaves out {_count(dropped, 'row')} whose time or inputs are not known well enough.")
    return pieces, [*said, *_say_unseen_moves(log, positions, pieces)]


def split(log: Log) -> Mended:
    """Cut at every fault, unless that would only shred the log."""
    stretches = _list_faultless_stretches(log)
    useless = [len(rows) < _SHORT_PIECE or not _has_a_move(log, rows) for rows in stretches]
    if log.roles["states"] or log.table.breaks or len(stretches) <= _FEW_PIECES or np.mean(useless) <= 0.5:
        return _cut_at_every_fault(log)
    pieces, said = bridge(log)
    why = (
        f"Splitting at each would leave {len(stretches):,} pieces, most of them too short or with no move of an "
        "input, so they are bridged where they can be."
    )
    return pieces, [why, *said]


def resample(log: Log) -> Mended:
    """Hold the inputs and interpolate the rest, across every gap."""
    positions = _find_positions(log)
    rows = np.flatnonzero(np.isfinite(positions))
    if len(back := rows[1:][np.diff(positions[rows]) < 0]):
        raise InputError(
            f"{log.table.source}: the time goes backward at {log.place(back[0])}, so "
            'it cannot be resampled. Use gaps="split".'
        )
    own = positions[rows] - positions[rows[0]]
    samples, values = _list_samples(log, own, _MOST_RESAMPLED), {}
    for index, column in log.values.items():
        if index in log.roles["inputs"]:
            held = hold_input(own, column[rows], samples)
            values[index] = np.where(np.isnan(held), held[np.isfinite(held)][0], held)
        else:
            values[index] = interpolate(own, column[rows], samples)
    pieces = [Piece(rows, values)]
    done = f"Its {log.length} rows were resampled to {len(samples)}, holding inputs and interpolating the rest."
    return pieces, [done, *_say_unseen_moves(log, positions, pieces)]


def _find_positions(log: Log) -> np.ndarray:
    """The time of each row, in samples."""
    times, clock = log.timing.times, log.timing.clock
    if times is None or (clock and clock.resolution):  # Coarsely rounded stamps were found to be an even clock's.
        return np.arange(log.length, dtype=float)
    return times[: log.length] / (log.timing.dt or 1.0)


def _list_samples(log: Log, positions: np.ndarray, most_per_row: int) -> np.ndarray:
    count = int(np.round(positions[-1])) + 1
    if count > most_per_row * log.length:
        raise InputError(
            f"{log.table.source}: filling its gaps would turn {log.length} rows into {count:,}, "
            'nearly all made up. Use gaps="split".'
        )
    return np.arange(count)


def _find_stretches(log: Log, positions: np.ndarray) -> list[np.ndarray]:
    """The rows of each experiment, in the order of their times."""
    rows = np.flatnonzero(np.isfinite(positions))
    steps = np.diff(positions[rows])
    # One corrupt stamp jumps far away, and the next jumps back.
    corrupt = (steps[:-1] * steps[1:] < 0) & (np.minimum(abs(steps[:-1]), abs(steps[1:])) > _BRIEF)
    rows = np.delete(rows, 1 + np.flatnonzero(corrupt & (abs(steps[:-1] + steps[1:]) < _BRIEF)))
    runs = np.split(rows, 1 + np.flatnonzero(np.diff(positions[rows]) < -_BRIEF))
    stretches = []
    for run in runs:
        run = run[np.argsort(positions[run], kind="stable")]
        cuts, lost = [], np.zeros(len(run), bool)
        for index in log.roles["inputs"]:
            known = np.flatnonzero(np.isfinite(log.values[index][run]))
            lost[: known[0] if len(known) else None] = True
            for last, resumed in _find_pauses(positions[run], log.values[index][run]):
                lost[last + 1 : resumed] = True
                cuts.append(resumed)
        stretches += [run[part[~lost[part]]] for part in np.split(np.arange(len(run)), sorted(cuts))]
    return stretches


def _find_pauses(positions: np.ndarray, values: np.ndarray) -> list[tuple[int, int]]:
    """The rows before and after each interruption of an input that is too long to hold it through.

    The log itself shows how long its input stays put. An interruption is bridged if the input ends where it began in
    at least two thirds of the log's stretches of that length. So a step test bridges far more than a random input.
    """
    known = np.flatnonzero(np.isfinite(values))
    if not len(known):
        return []
    rows = np.arange(len(values))
    held, move = hold_input(rows, values, rows)[known[0] :], measure_move(values)

    @functools.cache
    def stays_put(span: int) -> bool:
        starts = np.arange(0, len(held) - span, 1 + len(held) // 2000)
        return len(starts) > 0 and np.mean(np.abs(held[starts + span] - held[starts]) <= move) >= 2 / 3

    # The end of the log counts as a last value, so that an input which falls silent for good ends its experiment.
    ends, spans = np.r_[known[1:], len(values)], np.diff(positions[known], append=positions[-1])
    long = np.flatnonzero(spans > (_BRIEF + 1.5) * _find_spacing(spans))
    return [(known[each], ends[each]) for each in long if not stays_put(round(spans[each]))]


def _find_spacing(spans: np.ndarray) -> float:
    """How many samples usually lie between a signal's values: 1, unless it is logged more slowly than the others."""
    return max(float(np.median(spans)), 1.0) if len(spans) > _BRIEF else 1.0


def _keep_usable(log: Log, stretches: list[np.ndarray]) -> list[np.ndarray]:
    def is_usable(rows: np.ndarray) -> bool:
        has_values = all(np.isfinite(values[rows]).any() for values in log.values.values())
        return has_values and (len(rows) > len(log.roles["inputs"]) or len(rows) == log.length)

    if usable := list(filter(is_usable, stretches)):
        return usable
    raise InputError(
        f"{log.table.source}: {log.summarise_faults()}. No stretch between the faults is long enough to use."
    )


def _fill(log: Log, rows: np.ndarray, positions: np.ndarray) -> tuple[Piece, bool]:
    """An experiment from some rows, and whether each row could be counted as a sample."""
    positions = positions - positions[0]
    if len(rows) > 1 and positions[1] == 0:  # Loggers stamp the start of a test twice: before the move, and after.
        positions[1:] += 1
    counted = count_samples(positions)
    positions = positions if counted is None else counted
    samples, values = _list_samples(log, positions, _MOST_BRIDGED), {}
    for index, column in log.values.items():
        values[index] = (hold_input if index in log.roles["inputs"] else place_readings)(
            positions, column[rows], samples
        )
    # Of several inputs, one may be blank on the row at which another resumes.
    start = max(int(np.argmax(np.isfinite(values[index]))) for index in log.roles["inputs"])
    piece = Piece(rows[positions >= start - 0.5], {index: column[start:] for index, column in values.items()})
    return piece, counted is not None


def _list_faultless_stretches(log: Log) -> list[np.ndarray]:
    missing = log.missing()
    cuts = sorted({*missing, *(row + 1 for row in missing), *log.uneven(), *log.table.breaks})
    return [rows for rows in np.split(np.arange(log.length), cuts) if len(rows) and rows[0] not in missing]


def _has_a_move(log: Log, rows: np.ndarray) -> bool:
    return any(np.ptp(log.values[index][rows]) > 0 for index in log.roles["inputs"])


def _cut_at_every_fault(log: Log) -> Mended:
    stretches = _keep_usable(log, _list_faultless_stretches(log))
    pieces = [Piece(rows, {index: values[rows] for index, values in log.values.items()}) for rows in stretches]
    dropped = log.length - sum(map(len, stretches))
    done = f"It was split into {_count(len(pieces), 'experiment')}, leaving out {_count(dropped, 'row')}."
    return pieces, [done, *_say_lost_moves(log, pieces)]


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def _say_placed_by_time(log: Log) -> str:
    step = f" of {log.timing.dt:.6g} s" if log.timing.dt else ""
    return f"The rows keep no steady rate, so they are placed by their times on even steps{step}."


def _say_filled(log: Log, pieces: list[Piece]) -> list[str]:
    readings = [piece.values[index] for piece in pieces for index in log.roles["outputs"]]
    missing, total = sum(int(np.isnan(each).sum()) for each in readings), sum(map(len, readings))
    blank = any(not np.isfinite(log.values[index][each.rows]).all() for index in log.roles["inputs"] for each in pieces)
    longer = any(len(piece.values[log.roles["inputs"][0]]) > len(piece.rows) for piece in pieces)
    done = [f"{missing:,} of {total:,} readings {'is' if missing == 1 else 'are'} left missing"] if missing else []
    if blank or longer:
        done.append("the inputs are held where they were not logged")
    return [", and ".join(done).capitalize() + "."] if done else []


def _say_crowded(log: Log) -> list[str]:
    faults = log.timing.clock.faults if log.timing.clock else {}
    crowded = [row for row, (kind, _) in faults.items() if kind in ("repeated", "short")]
    said = []
    if crowded[:1] == [1] and faults[1][0] == "repeated":
        said.append("Both rows at the first time are kept, as consecutive samples.")
    if len(crowded) > len(said):
        said.append("Where several rows fall on one sample, the last counts.")
    if len(crowded) > IRREGULAR * log.length:
        said.append("If the rows were taken evenly and only stamped unevenly, pass dt instead, and all are used.")
    return said


def _is_move(values: np.ndarray, before: np.ndarray, after: np.ndarray) -> np.ndarray:
    return np.abs(values[after] - values[before]) > measure_move(values)


def _describe_move(log: Log, index: int, before: int, after: int) -> str:
    values = log.values[index]
    return f"Input {log.label(index)!r} moved from {values[before]:.6g} to {values[after]:.6g}"


def _say_unseen_moves(log: Log, positions: np.ndarray, pieces: list[Piece]) -> list[str]:
    """A word on the moves that fell into a gap which was filled, and on those that fell between experiments."""
    moves = []
    for index in log.roles["inputs"]:
        for piece in pieces:
            known = piece.rows[np.isfinite(log.values[index][piece.rows])]
            spans = np.diff(positions[known])
            unseen = (spans > NEIGHBOURS * _find_spacing(spans)) & _is_move(log.values[index], known[:-1], known[1:])
            if log.aligned:  # A change that has a row to itself was logged at its own moment.
                unseen &= np.isfinite([log.values[each][known[1:]] for each in log.roles["outputs"]]).any(axis=0)
            moves += [(spans[each], index, known[each], known[each + 1]) for each in np.flatnonzero(unseen)]
    if not moves:
        return _say_lost_moves(log, pieces)
    span, index, before, after = max(moves)
    doubt = f"{span * log.timing.dt:.3g} s" if log.timing.dt else f"{span:.3g} samples"
    others = f" So is that of {_count(len(moves) - 1, 'other move')}." * (len(moves) > 1)
    said = (
        f"{_describe_move(log, index, before, after)} in the gap before {log.place(after)}, so the time of the "
        f"move is uncertain: it is put at the end of the gap, and may have been up to {doubt} earlier.{others}"
    )
    return [said, *_say_lost_moves(log, pieces)]


def _say_lost_moves(log: Log, pieces: list[Piece]) -> list[str]:
    """A word on the experiments that start just after a move which none of them holds."""
    moves = []
    for index in log.roles["inputs"]:
        values = log.values[index]
        known = np.flatnonzero(np.isfinite(values[: log.length]))
        for previous, piece in zip([None, *pieces], pieces, strict=False):
            last = 0 if previous is None else previous.rows.max()
            before, after = known[np.minimum(np.searchsorted(known, [last, piece.rows[0]]), len(known) - 1)]
            if _is_move(values, before, after):
                moves.append((after, index, before))
    if not moves:
        return []
    after, index, before = min(moves)
    others = f" The same goes for {_count(len(moves) - 1, 'other move')}." * (len(moves) > 1)
    return [
        f"{_describe_move(log, index, before, after)} in the gap before {log.place(after)}. No experiment holds "
        f"that move, and the one that starts there may not start at rest.{others}"
    ]
