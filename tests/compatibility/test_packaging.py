"""Installed outside the checkout, from a wheel or from git, the package works."""

import json
import os
import subprocess
import sys

import pytest
from helpers import ROOT
from marks import exhaustive
from reference import MAIER_STEIN, z_score

from farm.config import starters

pytestmark = pytest.mark.long


def run(*command, cwd=None, **changes):
    env = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"} | changes
    done = subprocess.run(list(map(str, command)), cwd=cwd, env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize("source", ["wheel", exhaustive("git")])
def test_init_then_run_in_a_clean_environment(source, tmp_path):
    run(sys.executable, "-m", "venv", tmp_path / "env")
    pip, farm, work = (tmp_path / "env/bin/python", "-m", "pip"), tmp_path / "env/bin/farm", tmp_path / "work"
    package = f"git+{ROOT.as_uri()}"
    if source == "wheel":
        run(*pip, "wheel", "--no-deps", "--wheel-dir", tmp_path, ROOT)
        (package,) = tmp_path.glob("*.whl")
    elif not (ROOT / ".git").exists():
        pytest.skip("needs a git checkout")
    run(*pip, "install", "--no-compile", package)
    run(farm, "init", "sde", work)
    result = json.loads(run(farm, "run", "workflow.toml", "--json", cwd=work))
    assert abs(z_score(result["rate"], result["rate_error"], MAIER_STEIN["rate"])) < 4
    run(farm, "report", "workflow.zarr", cwd=work)
    for kind in starters.MODELS:
        assert "workflow.toml" in run(farm, "init", kind, tmp_path / kind)
    clusters = set(starters.kinds()) - set(starters.MODELS)
    assert len(clusters) >= 5
    for kind in clusters:
        run(farm, "init", kind, cwd=work)
    # With no sbatch on the PATH, no SLURM is asked. The other files are those of the checkout, where each is tested.
    script = run(
        farm,
        "submit",
        "workflow.toml",
        "--cluster",
        "slurm.yaml",
        "--out",
        "big",
        "--dry-run",
        cwd=work,
        PATH=str(farm.parent),
    )
    assert "#SBATCH" in script
    assert str(tmp_path / "env") in script
    assert all(
        (work / f"{kind}.yaml").read_text() == (ROOT / f"cluster_configs/{kind}.yaml").read_text() for kind in clusters
    )
