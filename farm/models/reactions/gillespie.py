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


class Layout(NamedTuple):
    """Sizes, and where things are in the memory. From `formulas` on, they are places among the `whole` numbers."""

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
def _beyond(_: Any, pointer: Any, offset: Any) -> Any:
    return pointer(pointer, types.intp), lambda _c, builder, _s, args: builder.gep(args[0], [args[1]])


@intrinsic
def _as_integers(_: Any, pointer: Any) -> Any:
    kind = types.CPointer(types.int32)
    return kind(pointer), lambda context, builder, _s, args: builder.bitcast(args[0], context.get_value_type(kind))


@intrinsic
def _copy_block(_: Any, target: Any, source: Any, lane: Any) -> Any:
    """A block of integers, each as 64 times itself plus the lane."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        block = ir.VectorType(ir.IntType(32), BLOCK)
        one = builder.insert_element(block(None), builder.trunc(args[2], block.element), block.element(0))
        items = builder.shl(builder.load(builder.bitcast(args[1], block.as_pointer()), align=4), block([6] * BLOCK))
        tagged = builder.add(items, builder.shuffle_vector(one, one, block(None)))
        builder.store(tagged, builder.bitcast(args[0], block.as_pointer()), align=4)

    return types.void(target, source, types.int64), generate


@inline
def _table(memory: Any, at: Layout, place: int) -> Any:
    return _beyond(_as_integers(_beyond(memory, at.whole)), place)


@inline
def _tree(memory: Any, at: Layout, lane: Any) -> Any:
    return _beyond(memory, at.work + TREES + lane * at.stride)


@inline
def _value(memory: Any, at: Layout, shapes: Any, lane: Any, formula: Any, since: float, until: float) -> Any:
    row = _table(memory, at, at.formulas + 3 * formula)
    if at.shaped and row[0]:
        slots, numbers = _table(memory, at, at.slots + row[1]), _beyond(memory, at.numbers + row[2])
        return shapes(row[0], memory, lane, slots, numbers, since, until)
    own = _beyond(memory, at.factors + 3 * formula)
    return own[0] * (memory[row[1] + lane] - own[1]) * (memory[row[2] + lane] - own[2])


@inline
def _add_up(tree: Any, node: Any) -> None:
    branch = _beyond(tree, BRANCHES * (node - ROOT + 1))
    tree[node] = (branch[0] + branch[1]) + (branch[2] + branch[3])


@inline
def _renew(memory: Any, at: Layout, shapes: Any, lane: int, group: Any, since: float, until: float) -> Any:
    """A group's propensities, and the sums above them. Returns the total."""
    tree, table = _tree(memory, at, lane), _table(memory, at, 0)
    for i in range(table[at.members_from + group], table[at.members_from + group + 1]):
        reaction = np.int64(table[at.members + i])
        tree[at.leaves + reaction] = _value(memory, at, shapes, lane, reaction, since, until)
    for i in range(table[at.sums_from + group], table[at.sums_from + group + 1]):
        _add_up(tree, table[at.sums + i])
    return tree[ROOT] + 0.0


@inline
def _queued(queue: Any, length: int, items: Any, count: int, lane: int) -> int:
    _copy_block(_beyond(queue, length), items, lane)
    for done in range(BLOCK, count, BLOCK):
        _copy_block(_beyond(queue, length + done), _beyond(items, done), lane)
    return length + count


@inline
def _queues(memory: Any, at: Layout) -> tuple[Any, Any]:
    first = _as_integers(_beyond(memory, at.work + QUEUES))
    return first, _beyond(first, _QUEUE)


@inline
def _mark_stale(memory: Any, at: Layout, shapes: Any, lane: int, reaction: Any, lengths: Any) -> Any:
    """Queue what a reaction has changed, or renew it now if that is much. Returns the queues' new lengths.

    A loop for each lane would end after a number of turns that the processor cannot guess, which costs more than the
    work in it. So all lanes share one queue of propensities, and one of sums.
    """
    table, (leaves, sums) = _table(memory, at, 0), _queues(memory, at)
    first, stop = table[at.groups_from + reaction], table[at.groups_from + reaction + 1]
    group = table[at.groups + first]
    own, above = _beyond(table, at.members_from + group), _beyond(table, at.sums_from + group)
    if stop - first == 1 and max(own[1] - own[0], above[1] - above[0]) <= MOST_QUEUED:
        return (
            _queued(leaves, lengths[0], _beyond(table, at.members + own[0]), own[1] - own[0], lane),
            _queued(sums, lengths[1], _beyond(table, at.sums + above[0]), above[1] - above[0], lane),
        )
    for i in range(first, stop):
        _renew(memory, at, shapes, lane, np.int64(table[at.groups + i]), 0.0, 0.0)
    return lengths


@inline
def _renew_queued(memory: Any, at: Layout, shapes: Any, lengths: Any) -> None:
    leaves, sums = _queues(memory, at)
    for i in range(lengths[0]):
        reaction, lane = np.int64(leaves[i]) >> 6, np.int64(leaves[i]) & 63
        _tree(memory, at, lane)[at.leaves + reaction] = _value(memory, at, shapes, lane, reaction, 0.0, 0.0)
    for i in range(lengths[1]):
        _add_up(_tree(memory, at, np.int64(sums[i]) & 63), np.int64(sums[i]) >> 6)


@inline
def _descend(memory: Any, at: Layout) -> None:
    """From each lane's share of the total, in SECOND, to a leaf and what is left of the share."""
    nodes = _as_integers(_beyond(memory, at.work + NODE))
    for lane in range(LANES):
        nodes[lane] = ROOT
    # Level by level, so that the lanes' waits for the memory overlap.
    for _ in range(at.depth):
        for lane in range(LANES):
            first, pick = min(BRANCHES * (nodes[lane] - ROOT + 1), at.nodes - BRANCHES), memory[SECOND + lane]
            branch = _beyond(_tree(memory, at, lane), first)
            half = pick - (branch[0] + branch[1])
            a, b, c = as_bits(pick - branch[0]), as_bits(half), as_bits(half - branch[2])
            # As bits, a negative number is larger than any other. Comparing them so leaves no branch to guess.
            nodes[lane] = first + 3 - np.int64((a >> _SIGN) + (b >> _SIGN) + (c >> _SIGN))
            memory[SECOND + lane] = as_float(min(min(as_bits(pick), a), min(b, c)))


@inline
def _change(memory: Any, change: Any, lane: int, times: int) -> Any:
    memory[change[0] + lane] += times * change[1]
    return memory[change[0] + lane]


@inline
def _react(memory: Any, at: Layout, lane: int, reaction: Any) -> bool:
    """Returns False, and changes nothing, if a count would fall below zero."""
    place, least = _table(memory, at, at.changes_from + reaction), 0.0
    changes, count = _table(memory, at, at.changes + 2 * place[0]), place[1] - place[0]
    for i in range(LEAST_CHANGES):
        least = min(least, _change(memory, _beyond(changes, 2 * i), lane, 1))
    for i in range(LEAST_CHANGES, count):
        least = min(least, _change(memory, _beyond(changes, 2 * i), lane, 1))
    if at.shaped and least < 0:
        for i in range(count):
            _change(memory, _beyond(changes, 2 * i), lane, -1)
        return False
    return True


@inline
def _take_on(memory: Any, at: Layout, shapes: Any, lane: int, t: float) -> None:
    """Work out all that a lane keeps, for a state that is new to it."""
    _renew(memory, at, shapes, lane, np.int64(_ALL), t, t)
    for event in range(at.events):
        _tree(memory, at, lane)[at.nodes + event] = _value(memory, at, shapes, lane, at.reactions + event, t, t)
    memory[KNOWN + lane] = 1.0


@inline
def _triggers_stay(memory: Any, at: Layout, shapes: Any, lane: int, since: float, until: float) -> bool:
    held, stay = _beyond(_tree(memory, at, lane), at.nodes), True
    for event in range(at.events):
        stay &= _value(memory, at, shapes, lane, at.reactions + event, since, until) == held[event]
    return stay


@inline
def _first_change(memory: Any, at: Layout, shapes: Any, lane: int, since: float, until: float) -> float:
    """The first time up to `until` at which a trigger changes, by bisection to the last bit; otherwise infinity."""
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
def propose(memory: Any, at: Layout, shapes: Any, lane: int, t: float) -> Any:
    """With the time: when the step ends, and the lane's share of the bounds, which is NaN for no reaction."""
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
    change = _first_change(memory, at, shapes, lane, t, min(proposed, end)) if at.events else math.inf
    if change != math.inf:
        return change, math.nan
    return (proposed, memory[SECOND + lane] * total) if proposed < end else (end, math.nan)


@inline
def _assign(memory: Any, at: Layout, lane: int, event: int, values: Any) -> bool:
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
def _note_values(memory: Any, at: Layout, shapes: Any, lane: int, event: int, t: float, values: Any) -> None:
    table = _table(memory, at, at.targets_from)
    for i in range(table[event], table[event + 1]):
        values[i] = _value(memory, at, shapes, lane, at.reactions + at.events + i, t, t)


@inline
def fire_events(memory: Any, at: Layout, shapes: Any, lane: int, t: float) -> bool:
    """As `Network.after_first_events` does. Returns False if a value is no count, or if they never end."""
    held, waiting = _beyond(_tree(memory, at, lane), at.nodes), _tree(memory, at, LANES)
    values, flags = _beyond(waiting, at.events), _table(memory, at, at.flags)
    for event in range(at.events):
        waiting[event] = 0.0
    for fired in range(MOST_FIRINGS):
        first = -1
        for event in range(at.events - 1, -1, -1):
            was, held[event] = held[event], _value(memory, at, shapes, lane, at.reactions + event, t, t)
            if held[event] and not was:
                waiting[event] += 1.0
                _note_values(memory, at, shapes, lane, event, t, values)
            elif not held[event] and not flags[2 * event]:
                waiting[event] = 0.0
            first = event if waiting[event] else first
        if first < 0:
            if fired:
                _take_on(memory, at, shapes, lane, t)
            return True
        if not flags[2 * first + 1]:
            _note_values(memory, at, shapes, lane, first, t, values)
        waiting[first] -= 1.0
        if not _assign(memory, at, lane, first, values):
            break
    return False


@inline
def step(memory: Any, at: Layout, shapes: Any, propose: Any, fire_events: Any) -> None:
    """One step of every lane. One that cannot be taken spoils the lane's clock, and leaves the state for a message.

    The last two arguments are the functions above, or None where they are not needed, which saves compiling them.
    """
    for lane in range(LANES):
        t = memory[at.clock + lane] if at.clock else 0.0
        if not memory[KNOWN + lane]:
            _take_on(memory, at, shapes, lane, t)
        if propose is not None:
            end, pick = propose(memory, at, shapes, lane, t)
            wait = end - t
        else:
            total = _tree(memory, at, lane)[ROOT] + 0.0  # 0 · (0 − 1) is −0, which would turn the clock back
            wait, pick = memory[FIRST + lane] / total + (total - total), memory[SECOND + lane] * total
            end = t + wait
        memory[FIRST + lane], memory[SECOND + lane], memory[at.work + END + lane] = wait, pick, end
    _descend(memory, at)
    lengths = 0, 0
    for lane in range(LANES):
        leaf, pick = _as_integers(_beyond(memory, at.work + NODE))[lane], memory[SECOND + lane]
        reaction, end = np.int64(leaf - at.leaves), memory[at.work + END + lane]
        sound, propensity = end == end, _tree(memory, at, lane)[leaf]
        if propose is not None and pick < propensity:
            bound, propensity = propensity, _value(memory, at, shapes, lane, reaction, end, end)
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
