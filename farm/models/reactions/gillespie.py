"""Gillespie's direct method for any network, from the tables of `tabled`.

Each lane keeps its propensities as the leaves of a tree of sums. A step walks down the tree to choose a reaction, and
then renews only the leaves that it changed and the sums above them. A sum is always added up afresh from its branches,
so the tree depends on the state alone.

Propensities that depend on the time are simulated exactly, by thinning (Lewis and Shedler). For a short window, their
leaves hold upper bounds. A reaction that is chosen then fires with the chance propensity / bound. So a step may move
only the clock: when it is turned down, when the window ends, or when a trigger changes.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types

from farm.kernels.lanes import CLOCK, FIRST, KNOWN, SECOND, STATE
from farm.kernels.native import LANES, as_bits, as_float, choose, inline, intrinsic
from farm.models.reactions.network import MOST_FIRINGS, MOST_MOLECULES, NEARLY_WHOLE

BRANCHES, ROOT = 4, 3
"""The branches of node i begin at 4·(i − 2), so that they share a cache line."""
BLOCK, MOST_QUEUED, LEAST_CHANGES = 16, 64, 3
"""Items that are queued at once, and at most for a lane; and the length to which lists of changes are padded."""
_QUEUE = (MOST_QUEUED + 1) * LANES
NODE, END, QUEUES, TREES = 0, LANES, 2 * LANES, 2 * LANES + _QUEUE
"""In the work rows: the node that each lane has come to, the time at which its step ends, two queues, and the trees.
After a tree's nodes comes the value of each trigger, and after all the trees, room for the events that wait to fire."""
_SIGN = np.uint64(63)
_ALL, _TIMED = 0, 1
_NEVER = 1e100
_MOST_TRIES = 100_000


class MemoryMap(NamedTuple):
    """The sizes of a network's tables, and their offsets in the lanes' memory.

    From `formulas` on, the offsets count from the start of the integers, at `whole`. A table `x` with an `x_from` holds
    lists end to end, and `x_from` says where each begins.
    """

    reactions: int
    events: int
    shaped: bool
    clock: int  # the row of the state's time, or 0
    depth: int
    leaves: int
    nodes: int
    stride: int
    work: int
    factors: int
    numbers: int
    whole: int
    formulas: int
    slots: int
    groups_from: int
    groups: int
    members_from: int
    members: int
    sums_from: int
    sums: int
    changes_from: int
    changes: int
    targets_from: int
    targets: int
    flags: int


@intrinsic
def _offset(_: Any, pointer: Any, offset: Any) -> Any:
    """Advance a pointer by `offset` items, as `pointer + offset` does in C."""
    return pointer(pointer, types.intp), lambda _c, builder, _s, args: builder.gep(args[0], [args[1]])


@intrinsic
def _as_integers(_: Any, pointer: Any) -> Any:
    """Cast a pointer to one to 32-bit integers."""
    kind = types.CPointer(types.int32)
    return kind(pointer), lambda context, builder, _s, args: builder.bitcast(args[0], context.get_value_type(kind))


@intrinsic
def _copy_block(_: Any, target: Any, source: Any, lane: Any) -> Any:
    """Copy BLOCK integers with one vector operation, tagging each with the lane: n becomes 64·n + lane."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        block = ir.VectorType(ir.IntType(32), BLOCK)
        one = builder.insert_element(block(None), builder.trunc(args[2], block.element), block.element(0))
        items = builder.shl(builder.load(builder.bitcast(args[1], block.as_pointer()), align=4), block([6] * BLOCK))
        tagged = builder.add(items, builder.shuffle_vector(one, one, block(None)))
        builder.store(tagged, builder.bitcast(args[0], block.as_pointer()), align=4)

    return types.void(target, source, types.int64), generate


@inline
def _table(memory: Any, at: MemoryMap, place: int) -> Any:
    """Point to the integer at offset `place` in the network's tables."""
    return _offset(_as_integers(_offset(memory, at.whole)), place)


@inline
def _tree(memory: Any, at: MemoryMap, lane: Any) -> Any:
    """Point to a lane's tree of sums of propensities."""
    return _offset(memory, at.work + TREES + lane * at.stride)


@inline
def _evaluate(memory: Any, at: MemoryMap, shapes: Any, lane: Any, formula: Any, since: float, until: float) -> Any:
    """Compute a numbered formula for one lane: a propensity, a trigger or an event's value.

    Mass action with up to two reactants is multiplied out here. Any other formula goes to the generated function
    `shapes`, which bounds it over the times from `since` to `until` if those differ.
    """
    row = _table(memory, at, at.formulas + 3 * formula)
    if at.shaped and row[0]:
        slots, numbers = _table(memory, at, at.slots + row[1]), _offset(memory, at.numbers + row[2])
        return shapes(row[0], memory, lane, slots, numbers, since, until)
    own = _offset(memory, at.factors + 3 * formula)
    return own[0] * (memory[row[1] + lane] - own[1]) * (memory[row[2] + lane] - own[2])


@inline
def _sum_branches(tree: Any, node: Any) -> None:
    branch = _offset(tree, BRANCHES * (node - ROOT + 1))
    tree[node] = (branch[0] + branch[1]) + (branch[2] + branch[3])


@inline
def _renew(memory: Any, at: MemoryMap, shapes: Any, lane: int, group: Any, since: float, until: float) -> Any:
    """Recompute a group of a lane's propensities and the sums above them, and return the total propensity."""
    tree, table = _tree(memory, at, lane), _table(memory, at, 0)
    for i in range(table[at.members_from + group], table[at.members_from + group + 1]):
        reaction = np.int64(table[at.members + i])
        tree[at.leaves + reaction] = _evaluate(memory, at, shapes, lane, reaction, since, until)
    for i in range(table[at.sums_from + group], table[at.sums_from + group + 1]):
        _sum_branches(tree, table[at.sums + i])
    return tree[ROOT] + 0.0


@inline
def _enqueue(queue: Any, length: int, items: Any, count: int, lane: int) -> int:
    """Append `count` items, tagged with their lane, to a queue of this `length`, and return its new length."""
    _copy_block(_offset(queue, length), items, lane)
    for done in range(BLOCK, count, BLOCK):
        _copy_block(_offset(queue, length + done), _offset(items, done), lane)
    return length + count


@inline
def _queues(memory: Any, at: MemoryMap) -> tuple[Any, Any]:
    """Point to the two queues of what must be recomputed: propensities, and sums."""
    first = _as_integers(_offset(memory, at.work + QUEUES))
    return first, _offset(first, _QUEUE)


@inline
def _mark_stale(memory: Any, at: MemoryMap, shapes: Any, lane: int, reaction: Any, lengths: Any) -> Any:
    """Queue what a reaction has changed, or renew it now if that is much. Returns the queues' new lengths.

    A loop for each lane would end after a number of turns that the processor cannot guess, which costs more than the
    work in it. So all lanes share one queue of propensities, and one of sums.
    """
    table, (leaves, sums) = _table(memory, at, 0), _queues(memory, at)
    first, stop = table[at.groups_from + reaction], table[at.groups_from + reaction + 1]
    group = table[at.groups + first]
    own, above = _offset(table, at.members_from + group), _offset(table, at.sums_from + group)
    if stop - first == 1 and max(own[1] - own[0], above[1] - above[0]) <= MOST_QUEUED:
        return (
            _enqueue(leaves, lengths[0], _offset(table, at.members + own[0]), own[1] - own[0], lane),
            _enqueue(sums, lengths[1], _offset(table, at.sums + above[0]), above[1] - above[0], lane),
        )
    for i in range(first, stop):
        _renew(memory, at, shapes, lane, np.int64(table[at.groups + i]), 0.0, 0.0)
    return lengths


@inline
def _renew_queued(memory: Any, at: MemoryMap, shapes: Any, lengths: Any) -> None:
    """Recompute all the queued propensities, and then all the queued sums."""
    leaves, sums = _queues(memory, at)
    for i in range(lengths[0]):
        reaction, lane = np.int64(leaves[i]) >> 6, np.int64(leaves[i]) & 63
        _tree(memory, at, lane)[at.leaves + reaction] = _evaluate(memory, at, shapes, lane, reaction, 0.0, 0.0)
    for i in range(lengths[1]):
        _sum_branches(_tree(memory, at, np.int64(sums[i]) & 63), np.int64(sums[i]) >> 6)


@inline
def _choose_reactions(memory: Any, at: MemoryMap) -> None:
    """Walk down each lane's tree to the leaf of the reaction that fires, and put that into the row NODE.

    SECOND holds a random share of the total propensity at first, and what is left of it within the leaf at the end.
    """
    nodes = _as_integers(_offset(memory, at.work + NODE))
    for lane in range(LANES):
        nodes[lane] = ROOT
    # Level by level, so that the lanes' waits for the memory overlap.
    for _ in range(at.depth):
        for lane in range(LANES):
            first, pick = min(BRANCHES * (nodes[lane] - ROOT + 1), at.nodes - BRANCHES), memory[SECOND + lane]
            branch = _offset(_tree(memory, at, lane), first)
            half = pick - (branch[0] + branch[1])
            a, b, c = as_bits(pick - branch[0]), as_bits(half), as_bits(half - branch[2])
            # As bits, a negative number is larger than any other. Comparing them so leaves no branch to guess.
            nodes[lane] = first + 3 - np.int64((a >> _SIGN) + (b >> _SIGN) + (c >> _SIGN))
            memory[SECOND + lane] = as_float(min(min(as_bits(pick), a), min(b, c)))


@inline
def _change_count(memory: Any, change: Any, lane: int, times: int) -> Any:
    """Apply a `change`, which is (row of a species, molecules), so many `times`, and return the new count."""
    memory[change[0] + lane] += times * change[1]
    return memory[change[0] + lane]


@inline
def _react(memory: Any, at: MemoryMap, lane: int, reaction: Any) -> bool:
    """Apply a reaction to a lane's counts. Return False, and change nothing, if a count would fall below zero."""
    place, least = _table(memory, at, at.changes_from + reaction), 0.0
    changes, count = _table(memory, at, at.changes + 2 * place[0]), place[1] - place[0]
    for i in range(LEAST_CHANGES):
        least = min(least, _change_count(memory, _offset(changes, 2 * i), lane, 1))
    for i in range(LEAST_CHANGES, count):
        least = min(least, _change_count(memory, _offset(changes, 2 * i), lane, 1))
    if at.shaped and least < 0:
        for i in range(count):
            _change_count(memory, _offset(changes, 2 * i), lane, -1)
        return False
    return True


@inline
def _initialise_lane(memory: Any, at: MemoryMap, shapes: Any, lane: int, t: float) -> None:
    """Compute all the propensities, sums and triggers of a lane whose state is new to it."""
    _renew(memory, at, shapes, lane, np.int64(_ALL), t, t)
    for event in range(at.events):
        _tree(memory, at, lane)[at.nodes + event] = _evaluate(memory, at, shapes, lane, at.reactions + event, t, t)
    memory[KNOWN + lane] = 1.0


@inline
def _triggers_stay(memory: Any, at: MemoryMap, shapes: Any, lane: int, since: float, until: float) -> bool:
    """Whether every event's trigger is sure to keep its present value from `since` to `until`."""
    held, stay = _offset(_tree(memory, at, lane), at.nodes), True
    for event in range(at.events):
        stay &= _evaluate(memory, at, shapes, lane, at.reactions + event, since, until) == held[event]
    return stay


@inline
def _next_trigger_change(memory: Any, at: MemoryMap, shapes: Any, lane: int, since: float, until: float) -> float:
    """Find the first time up to `until` at which a trigger changes, by bisection to the last bit, or else infinity."""
    width = until - since
    for _ in range(_MOST_TRIES):
        if since >= until:
            return math.inf
        following = np.nextafter(since, math.inf)
        end = max(min(since + width, until), following)
        if _triggers_stay(memory, at, shapes, lane, end if end == following else since, end):
            since, width = end, 2 * (end - since)
        elif end == following:
            return end
        else:
            width = min(width, end - since) / 2
    return math.nan


@inline
def propose(memory: Any, at: MemoryMap, shapes: Any, lane: int, t: float) -> Any:
    """Propose a lane's next step by thinning, for a network that depends on the time.

    Return the time at which the step ends, and a random share of the summed bounds, which is NaN for no reaction.
    """
    total = _renew(memory, at, shapes, lane, np.int64(_TIMED), t, t)
    if not total < math.inf or t > _NEVER:
        return math.inf if total == 0 else math.nan, math.nan
    # A window with a few proposals in it wastes few steps, either at its end or on a loose bound.
    width, following = min(4 / total, 1000 * (1 + t)), np.nextafter(t, math.inf)
    while True:
        end = max(t + width, following)
        total = _renew(memory, at, shapes, lane, np.int64(_TIMED), t, end)
        if total * width <= 8 or end == following:
            break
        width /= 4
    if not total < math.inf:
        return end, math.nan  # no bound, but no time either: the next step looks at the propensity itself
    proposed = t + memory[FIRST + lane] / total
    change = _next_trigger_change(memory, at, shapes, lane, t, min(proposed, end)) if at.events else math.inf
    if change != math.inf:
        return change, math.nan
    return (proposed, memory[SECOND + lane] * total) if proposed < end else (end, math.nan)


@inline
def _apply_event(memory: Any, at: MemoryMap, lane: int, event: int, values: Any) -> bool:
    """Write an event's `values` into the state. Return False, and write none, if one is not a valid count or number."""
    table = _table(memory, at, 0)
    own = range(table[at.targets_from + event], table[at.targets_from + event + 1])
    for i in own:
        value = values[i]
        whole = 0 <= value <= MOST_MOLECULES and abs(value - np.rint(value)) <= NEARLY_WHOLE * min(value, 1e6)
        if not (whole if table[at.targets + 2 * i + 1] else abs(value) < math.inf):
            return False
    for i in own:
        counted = table[at.targets + 2 * i + 1]
        memory[STATE + LANES * table[at.targets + 2 * i] + lane] = np.rint(values[i]) if counted else values[i]
    return True


@inline
def _event_values(memory: Any, at: MemoryMap, shapes: Any, lane: int, event: int, t: float, values: Any) -> None:
    """Compute into `values` what an event would assign, from the lane's present state."""
    table = _table(memory, at, at.targets_from)
    for i in range(table[event], table[event + 1]):
        values[i] = _evaluate(memory, at, shapes, lane, at.reactions + at.events + i, t, t)


@inline
def fire_events(memory: Any, at: MemoryMap, shapes: Any, lane: int, t: float) -> bool:
    """Fire the events that are due at time `t`, as `Network.after_first_events` does at the start.

    Return False if a value is no count, or if the events trigger each other without end.
    """
    held, waiting = _offset(_tree(memory, at, lane), at.nodes), _tree(memory, at, LANES)
    values, flags = _offset(waiting, at.events), _table(memory, at, at.flags)
    for event in range(at.events):
        waiting[event] = 0.0
    for fired in range(MOST_FIRINGS):
        first = -1
        for event in range(at.events - 1, -1, -1):
            was, held[event] = held[event], _evaluate(memory, at, shapes, lane, at.reactions + event, t, t)
            if held[event] and not was:
                waiting[event] += 1.0
                _event_values(memory, at, shapes, lane, event, t, values)
            elif not held[event] and not flags[2 * event]:
                waiting[event] = 0.0
            first = event if waiting[event] else first
        if first < 0:
            if fired:
                _initialise_lane(memory, at, shapes, lane, t)
            return True
        if not flags[2 * first + 1]:
            _event_values(memory, at, shapes, lane, first, t, values)
        waiting[first] -= 1.0
        if not _apply_event(memory, at, lane, first, values):
            break
    return False


@inline
def step(memory: Any, at: MemoryMap, shapes: Any, propose: Any, fire_events: Any) -> None:
    """Take one step in every lane. One that is impossible makes the clock NaN, and leaves the state for a message.

    The last two arguments are the functions above, or None where they are not needed, which saves compiling them.
    """
    for lane in range(LANES):
        t = memory[at.clock + lane] if at.clock else 0.0
        if not memory[KNOWN + lane]:
            _initialise_lane(memory, at, shapes, lane, t)
        if propose is not None:
            end, pick = propose(memory, at, shapes, lane, t)
            wait = end - t
        else:
            total = _tree(memory, at, lane)[ROOT] + 0.0  # 0 · (0 − 1) is −0, which would turn the clock back
            wait, pick = memory[FIRST + lane] / total + (total - total), memory[SECOND + lane] * total
            end = t + wait
        memory[FIRST + lane], memory[SECOND + lane], memory[at.work + END + lane] = wait, pick, end
    _choose_reactions(memory, at)
    lengths = 0, 0
    for lane in range(LANES):
        leaf, pick = _as_integers(_offset(memory, at.work + NODE))[lane], memory[SECOND + lane]
        reaction, end = np.int64(leaf - at.leaves), memory[at.work + END + lane]
        sound, propensity = end == end, _tree(memory, at, lane)[leaf]
        if propose is not None and pick < propensity:
            bound, propensity = propensity, _evaluate(memory, at, shapes, lane, reaction, end, end)
            sound = propensity <= bound * (1 + 1e-6)
        if sound and pick < propensity:
            sound = _react(memory, at, lane, reaction)
            lengths = _mark_stale(memory, at, shapes, lane, reaction, lengths)
        if fire_events is not None and sound and end < math.inf:
            sound = fire_events(memory, at, shapes, lane, end)
        memory[CLOCK + lane] += choose(sound, memory[FIRST + lane], math.nan)
        if at.clock and end == end:
            memory[at.clock + lane] = end
    _renew_queued(memory, at, shapes, lengths)
