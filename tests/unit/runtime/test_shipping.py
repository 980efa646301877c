"""A large model reaches each worker once, and not inside every task."""

import pickle

import cloudpickle
import numpy as np
import pytest
from helpers import assert_same_bits

import farm
from farm.runtime import remote, shipping


def model_with(numbers):
    class Engine:
        def begin(self, state, key):
            self.numbers, self.rng = state.copy(), np.random.default_rng(key)
            return self.numbers[0]

        def advance(self):
            self.numbers[0] += -0.2 * self.numbers[0] + 0.3 * self.rng.standard_normal()
            return self.numbers[0], 1.0

        def state(self):
            return self.numbers.copy()

    return farm.EngineModel(Engine, start=np.append(0.0, np.random.default_rng(1).random(numbers)))


@pytest.mark.long
def test_no_task_carries_the_start_state(tmp_path, monkeypatch):
    sizes, submit = [], remote.Remote.submit

    def measuring(self, graph):
        sizes.extend(len(cloudpickle.dumps(task)) for task in graph.values())
        submit(self, graph)

    monkeypatch.setattr(remote.Remote, "submit", measuring)
    model, settings = (
        model_with(25_000),
        {"interfaces": [0.5, 0.9], "points": 20, "walkers": 4, "equilibration": 0, "seed": 1},
    )
    result = farm.run(model, cluster="processes", workers=1, out=tmp_path / "far", **settings)
    assert 0 < max(sizes) < model.start.nbytes / 10
    assert not (tmp_path / "far/driver/files/models").exists()
    assert_same_bits(result, farm.run(model, workers=1, out=tmp_path / "near", **settings))


@pytest.mark.parametrize("said", ["is damaged", "cannot read the model"])
def test_a_model_file_that_is_damaged_or_out_of_sight(tmp_path, said):
    with shipping.through(tmp_path):
        arrived = pickle.loads(pickle.dumps(shipping.Shipped(model_with(10_000), travels=True)))
    [file] = tmp_path.iterdir()
    data = bytearray(file.read_bytes())
    data[len(data) // 2] ^= 1
    file.write_bytes(data) if said == "is damaged" else file.unlink()
    with pytest.raises(farm.RunError, match=said):
        arrived.get()
