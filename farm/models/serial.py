"""The base of models that run one trajectory at a time, on an engine that each worker thread keeps alive."""

import functools
import math
import threading
from abc import abstractmethod
from typing import Any, cast

import numpy as np

from farm.arrays import Array
from farm.configurations.arrays import float_parts, has_nan
from farm.configurations.clock import at_time, clock_of, in_records, without_clock
from farm.errors import RunError
from farm.kernels.buffers import SUCCESS, BrokenWalker, Crossings, Frames, Recording, Trials, Walk, Walkers, WalkLog
from farm.kernels.score import ScoreParameters, TrialBounds, WalkerBounds
from farm.kernels.serial_loops import Loops, build_loops
from farm.models.checks import check_noise
from farm.models.engine import Engine, LoggableEngine, PausableEngine, Pause, Reseeding, ScoringEngine, TimedEngine
from farm.models.jumps import note_changes
from farm.models.loop_model import LoopModel
from farm.models.patience import with_patience
from farm.models.question import NO_EDGES
from farm.models.replay_log import ReplayLog, current_replay_log
from farm.notices import Notice, notice


def _save(engine: Engine, states: Array, row: int) -> None:
    states[row] = engine.state()


class Scorer:
    """Wraps an engine, and adds the clock and the score that its model's question asks for."""

    def __init__(self, engine: PausableEngine, model: "SerialModel") -> None:
        self._engine, self._model, self.time = engine, model, 0.0
        self._question, self._timed_order = model.question, model.question.timed_order
        self._where = model.question.regions.locator() if model.question.regions.tests else None
        self._score = model.question.score_function()

    def _order(self, from_engine: float) -> float:
        """Replace the engine's λ by one that takes the time, if there is one. A NaN from the engine stays a NaN."""
        if self._timed_order is None:
            return from_engine
        return float(self._timed_order(self._model._state_for_user(self._engine), self.time)) + 0.0 * from_engine

    def begin(self, state: Array, key: int) -> float:
        if self._question.clocked:
            time, state = float(clock_of(state)), without_clock(state)
            self.time = self.time if math.isnan(time) else time
        return self._order(self._engine.begin(state, key))

    def advance(self) -> tuple[float, float]:
        order, passed = self._engine.advance(self.time) if self._model._timed_steps else self._engine.advance()
        self.time += passed
        return self._order(order), passed

    def state(self) -> Array:
        if not self._question.clocked:
            return np.asarray(self._engine.state())
        state = np.asarray(self._engine.state(), self._model.start.dtype["state"].base)
        return cast(Array, at_time(in_records(state[None]), self.time)[0])

    def pause(self) -> Pause | None:
        pause = self._engine.pause()
        return pause and pause._replace(words=np.append(pause.words, np.float64(self.time).view(np.uint64)))

    def resume(self, pause: Pause) -> None:
        self.time = float(pause.words[-1].view(np.float64))
        self._engine.resume(pause._replace(words=pause.words[:-1]))

    def score(self, order: float, sign: float, scoring: ScoreParameters) -> float:
        place = self._where(self._model._state_for_user(self._engine), self.time, order) if self._where else 0.0
        learned, edges = 0.0, NO_EDGES
        if fit := self._question.fit:
            if self._question.order_is_feature:
                features = np.array([[order]])
            else:
                features = self._model.features(self.state()[None])
            learned, edges = float(fit(features, self.time)[0]), fit.edges
        return float(self._score(order, learned, place, self.time, sign, scoring, edges))


class Recorder:
    """Wraps an engine, and keeps every frame of one trial or one walker, restarts included."""

    def __init__(self, engine: ScoringEngine) -> None:
        self._engine = engine
        self._states: list[Array] = []
        self._times: list[float] = []

    def begin(self, state: Array, key: int) -> float:
        order = float(self._engine.begin(state, key))
        if self._states:
            self._states[-1] = np.array(self._engine.state())
        return order

    def advance(self) -> tuple[float, float]:
        order, passed = self._engine.advance()
        self._states.append(np.array(self._engine.state()))
        self._times.append(passed)
        return order, passed

    def state(self) -> Array:
        return np.asarray(self._engine.state())

    def recording(self, like: Array) -> Frames:
        return Frames(np.array(self._states, like.dtype).reshape(-1, *like.shape), np.cumsum(self._times, dtype=float))

    def score(self, order: float, sign: float, scoring: ScoreParameters) -> float:
        return float(self._engine.score(order, sign, scoring))


@functools.cache
def _plain_loops(watching: bool, is_scored: bool) -> Loops:
    """Build the loops as plain Python. With `watching`, they test each state for NaN."""
    return build_loops(
        lambda engine, state, key: engine.begin(state, int(key)),
        lambda engine: engine.advance(),
        _save,
        lambda engine: watching and (engine.has_nan() if isinstance(engine, ReplayLog) else has_nan(engine.state())),
        lambda engine, order, sign, scoring: engine.score(order, sign, scoring) if is_scored else sign * order,
        lambda loop: loop,
    )


class SerialModel(LoopModel):
    """A model that an engine steps. A subclass sets `start`, and writes `describe` and `_new_engine`."""

    reseed_interval = 16
    _compiled: Loops | None = None
    _engines: threading.local
    _probed = False
    _timed_steps = False
    """Whether the engine's `advance` takes the time."""
    _unpickled: tuple[str, ...] = ("_compiled", "_plain", "_engines")

    @abstractmethod
    def _new_engine(self) -> Any:
        """Make an `Engine`. It is called once in each thread that needs one."""

    @property
    def _engine(self) -> Any:
        """This thread's engine, which is made when it is first needed."""
        # Freeing a threading.local can deadlock Python 3.11 under Dask's profiler, so none is made in vain.
        engines = vars(self).get("_engines") or vars(self).setdefault("_engines", threading.local())
        if not hasattr(engines, "engine"):
            engines.engine = self._new_engine()
        return engines.engine

    def _state_for_user(self, engine: TimedEngine) -> Any:
        """Return an engine's present state, in the form in which the user's functions get it."""
        return self._view(engine.state())

    def _pausable(self, engine: TimedEngine) -> PausableEngine:
        """Wrap an engine so that it can be paused and resumed."""
        return Reseeding(engine, self.reseed_interval, self.plain(self.start).dtype)

    def _wrapped(self, engine: TimedEngine) -> LoggableEngine:
        """Wrap an engine for the plain loops. If the score is just sign·λ, they never call `score`."""
        pausable = self._pausable(engine)
        return Scorer(pausable, self) if self.question.scored else cast(LoggableEngine, pausable)

    @property
    def _running(self) -> Any:
        """This thread's engine as `_loops` step it: a `LoggableEngine`, or for compiled loops a `Workspace`."""
        return self._engine if self._compiled else self._wrapped(self._engine)

    @functools.cached_property
    def _plain(self) -> Loops:
        """The loops in plain Python. If the start holds a NaN, they take NaN for a marker of the model's own."""
        return _plain_loops(bool(float_parts(self.plain(self.start))) and not has_nan(self.start), self.question.scored)

    @property
    def _loops(self) -> Loops:
        return self._compiled or self._plain

    def _logged_loops(self) -> tuple[Loops, Any]:
        """Return the loops and their engine, which notes its answers if the task keeps a replay log."""
        if (log := current_replay_log()) is None or self._compiled:
            return self._loops, self._running
        return self._plain, log.around(self._running)

    def _engine_to_record(self) -> ScoringEngine:
        engine, log = self._wrapped(self._plain_engine()), current_replay_log()
        return log.around(engine, "recording") if log else engine

    def prepare(self) -> list[Notice]:
        if not self._probed:
            self.question.regions.try_on(self._view(self.plain(self.start)))
            check_noise(self)
            self._probed = True
        return [] if self.repeatable else [notice("unrepeatable", remedy=self.unrepeatable)]

    def order(self, states: Array) -> Array:
        orders = np.empty(len(states))
        self._loops.measure(self._running, self._rows(states), np.uint64(1), orders)
        return orders

    def score(self, states: Array, sign: float, scoring: ScoreParameters) -> Array:
        if not self.question.scored:
            return sign * self.order(states)
        found = np.empty(len(states))
        self._loops.score(self._running, self._rows(states), np.uint64(1), sign, scoring, found)
        return found

    def _sample(self, states: Array, keys: Array, times: Array, out: Array) -> None:
        rows, engine = np.zeros(len(times), np.int64), self._running
        for state, key, own in zip(states, keys, out, strict=True):
            for careful in (False, True):
                if (missed := self._loops.sample(engine, state, key, times, careful, own, rows)) < 0:
                    break
            else:
                raise RunError(f"The dynamics broke by the time {times[missed]:.6g}: {self.explain(own[missed])}.")
            own[:] = own[rows]

    def _walk(
        self, walkers: Walkers, keys: Array, steps: int, bounds: WalkerBounds, out: Crossings, log: WalkLog
    ) -> tuple[int, int, int]:
        (loops, engine), starts = self._logged_loops(), self._restarts(bounds.scoring)
        found: tuple[int, int, int] = loops.walk(engine, starts, walkers, keys, steps, bounds, out, log)
        return found

    def _fire(self, states: Array, parents: Array, keys: Array, bounds: TrialBounds, out: Trials) -> int:
        loops, engine = self._logged_loops()
        return int(loops.fire(engine, states, parents, keys, bounds, out))

    def _plain_engine(self) -> Any:
        """Return an engine with Python methods, even if the loops are compiled."""
        return self._engine

    def record_walk(
        self, walkers: Walkers, keys: Array, steps: int, bounds: WalkerBounds, keep: bool
    ) -> tuple[Walk, Frames]:
        if len(keys) != 1:
            raise ValueError("a recorder follows one walker")
        recorder, moved = Recorder(self._engine_to_record()), Walkers(*map(np.array, walkers))
        crossings, log = Crossings.empty(self.start, steps * keep), WalkLog.empty(1, len(bounds.levels))
        found, broken, step = self._plain.walk(
            recorder, self._restarts(bounds.scoring), moved, keys, steps, bounds, crossings, log
        )
        if broken >= 0:
            raise BrokenWalker(broken, step, moved.state[broken])
        note_changes(log.largest)
        return Walk(moved, Crossings(*(part[:found] for part in crossings)), log), recorder.recording(self.start)

    def record_trials(
        self, states: Array, parents: Array, keys: Array, bounds: TrialBounds, floors: Array | None = None
    ) -> tuple[Trials, Recording]:
        trials, recordings, engine = Trials.empty(self.start, len(keys), False, floors), {}, self._engine_to_record()
        bounds, last = with_patience(bounds), -1
        for i in range(len(keys)):
            recorder, one = Recorder(engine), slice(i, i + 1)
            out = Trials(*(part[one] for part in trials))._replace(largest=trials.largest)
            if self._plain.fire(recorder, states, parents[one], keys[one], bounds, out) >= 0:
                last = i
                break
            if trials.outcome[i] == SUCCESS:
                recordings[i] = recorder.recording(self.start)

        def recording(chosen: Array) -> Frames:
            parts = zip(Frames.empty(self.start, 0), *(recordings[i] for i in chosen), strict=True)
            return Frames(*map(np.concatenate, parts))

        return self._concluded(trials, last, bounds), recording

    def _trace(self, states: Array, keys: Array, steps: Array, skip: Array, bounds: TrialBounds, out: Frames) -> None:
        self._loops.trace(self._running, self._restarts(bounds.scoring), states, keys, steps, skip, bounds, out)
