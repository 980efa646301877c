"""`farm init`, `farm check` and `farm replay`."""

import numpy as np
import pytest
from helpers import MODEL_FILE, farm_command, farm_json, write_workflow

import farm
from farm.api.check import check
from farm.api.execution import Execution
from farm.api.run import carry_out, request_from
from farm.config import starters
from farm.config.files import read_workflow


@pytest.mark.long
@pytest.mark.parametrize("kind", ["sde", "reactions", "stepper"])
def test_each_starter_passes_the_check_and_runs_without_warnings(kind, tmp_path):
    starters.write_starter(kind, tmp_path)
    workflow = read_workflow(tmp_path / "workflow.toml")
    assert [each.text for each in check(workflow) if each.code] == []
    result = carry_out(request_from(workflow, travels=False), Execution())
    assert result.rate_error <= 0.05 * result.rate
    assert result.warnings == []


def test_init_overwrites_nothing(tmp_path):
    (tmp_path / "model.py").write_text("mine")
    assert "exists already" in farm_command("init", "sde", cwd=tmp_path, status=2).stderr
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("model.py", "mine")]
    assert "The kinds are: sde" in farm_command("init", "sed", cwd=tmp_path, status=2).stderr


@pytest.mark.long
def test_check_reports_and_writes_nothing(tmp_path):
    found = farm_json("check", write_workflow(tmp_path), cwd=tmp_path)
    assert found["loads"] is found["starts_in_a"] is found["stochastic"] is found["repeats"] is True
    assert found["steps_per_second"] > 0
    assert found["basin"]["low"] < -1 < found["basin"]["median"] < -0.7
    assert [file.name for file in tmp_path.iterdir()] == ["workflow.toml"]
    failed = farm_command("check", "workflow.toml", "--set", "sampling.interfaces=[0.7, -0.7]", cwd=tmp_path, status=2)
    assert "loads" in failed.stdout
    assert "outside A" in failed.stderr


def test_check_warns_of_a_first_interface_out_of_reach(tmp_path):
    worries = [
        each.text for each in check(read_workflow(write_workflow(tmp_path), ["model.epsilon=0.001"])) if each.code
    ]
    assert "move the first interface nearer" in worries[0]


@pytest.mark.long
@pytest.mark.parametrize(("edge", "culprit"), [(0.6, "A trial of stage"), (-0.8, "Basin walker")])
def test_what_blew_up_can_be_replayed(edge, culprit, tmp_path):
    source = MODEL_FILE.replace("x - x**3", f"x - x**3 + 0 * np.sqrt({edge} - x)").replace("0.1**0.5", "0.04**0.5")
    (tmp_path / "model.py").write_text("import numpy as np\n" + source)
    workflow = write_workflow(tmp_path, "model.py:model", trials=30)
    message = farm_command("run", workflow, cwd=tmp_path, status=1).stderr
    order = farm_json("replay", workflow, cwd=tmp_path)["order"]
    assert culprit in message
    assert f"broke by step {len(order) - 1:,}," in message
    assert order[-1] is None
    assert order[-2] > edge >= np.max(order[:-2], initial=edge)


def test_there_is_nothing_to_replay_in_a_sound_run(tmp_path):
    farm.run(farm.maier_stein(), interfaces=[-0.7, -0.5], out=tmp_path, seed=1)
    with pytest.raises(farm.InputError, match="No trial broke"):
        farm.replay(farm.maier_stein(), tmp_path)
