"""The engine, in its host process."""

from pathlib import Path

import numpy as np

from farm.arrays import Array
from farm.engines.gromacs.command import Gmx, Options
from farm.engines.gromacs.formats import Snapshot
from farm.engines.gromacs.setup import Prepared, Setup, UserFiles, prepare
from farm.engines.gromacs.stream import Stream
from farm.engines.gromacs.system import snapshot_in, state_of
from farm.engines.gromacs.tpr import Beginning
from farm.errors import RunError
from farm.hosting.inputs import Inputs
from farm.hosting.server import HostedEngine, engine_seed

_SAME = 1e-3
"""By how many nm, or nm/ps, a restored value may be off. mdrun rounds, and places virtual sites and shells anew."""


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
            self._check_restored(snapshot, self._stream.start(tpr, snapshot))
        except OSError as error:
            raise RunError(
                f"Cannot use the scratch folder {gmx.folder}: {error}. Set TMPDIR to one with room."
            ) from None
        return float(state[0])

    def _check_restored(self, saved: Snapshot, found: Snapshot) -> None:
        """Check that mdrun begins with the atoms and the box that were saved, and so with the same λ."""
        positions = self._setup.images.near(saved.positions, found.positions, found.box)
        misses = {"positions": abs(positions - saved.positions).max()}
        misses["box"] = abs(found.box - saved.box).diagonal().max()
        if self._setup.sources.parameters.choice("integrator") != "bd":
            # Only the atoms with mass keep their velocities, and they are at least a quarter.
            misses["velocities"] = np.sort(abs(found.velocities - saved.velocities).max(axis=1))[len(positions) // 4]
        for name in (name for name, miss in misses.items() if miss > _SAME):
            self._stream.stop()
            raise RunError(
                f"A restored state is not the one that was saved: mdrun began with the {name} off by "
                f"{misses[name]:.2g}. Use the same build of GROMACS on every worker as where the run was started."
            )

    def advance(self) -> tuple[float, float]:
        frame = self._stream.next()
        positions = self._setup.images.near(snapshot_in(self._state).positions, frame.positions, frame.box)
        self._state = state_of(frame._replace(positions=positions))
        return 0.0, self._every * self._setup.dt
