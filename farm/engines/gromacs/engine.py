"""The engine, in its host process."""

from pathlib import Path

from farm.arrays import Array
from farm.engines.gromacs.command import Gmx, Options
from farm.engines.gromacs.setup import Prepared, Setup, UserFiles, prepare
from farm.engines.gromacs.stream import Stream
from farm.engines.gromacs.system import snapshot_in, state_of
from farm.engines.gromacs.tpr import Beginning
from farm.errors import RunError
from farm.hosting.inputs import Inputs
from farm.hosting.server import HostedEngine, engine_seed


class GromacsEngine(HostedEngine):
    def __init__(
        self, gmx: str | None, options: Options, inputs: Inputs, every: int, setup: Setup | None = None
    ) -> None:
        self._gmx, self._every = Gmx(gmx, options, inputs.unpack(Path.cwd())), every
        if setup:
            self._use_setup(setup)

    def _use_setup(self, setup: Setup) -> None:
        self._setup, has_box_speed = setup, setup.sources.parameters.has_box_speed
        self._stream = Stream(self._gmx, self._every, setup.dt, setup.images.axes, has_box_speed)

    def prepare(self, request: UserFiles) -> Prepared:
        prepared = prepare(self._gmx, request, self._every)
        self._use_setup(prepared.setup)
        return prepared

    def begin(self, state: Array, key: int, time: float = 0.0) -> float:
        """Start an mdrun from a state. Its step count goes on, so that thermostat and barostat keep their rhythm."""
        setup, gmx, self._state = self._setup, self._gmx, state
        snapshot = setup.images.in_box(snapshot_in(state))
        origin = setup.origin + time - snapshot.step * setup.dt
        try:
            tpr = setup.tpr(gmx, Beginning(snapshot, engine_seed(key, 0, 2**63 - 1), origin))
            self._stream.start(tpr, snapshot)
        except OSError as error:
            raise RunError(
                f"Cannot use the scratch folder {gmx.folder}: {error}. Set TMPDIR to one with room."
            ) from None
        return float(state[0])

    def advance(self) -> tuple[float, float]:
        frame = self._stream.next()
        positions = self._setup.images.near(snapshot_in(self._state).positions, frame.positions, frame.box)
        self._state = state_of(frame._replace(positions=positions))
        return 0.0, self._every * self._setup.dt
