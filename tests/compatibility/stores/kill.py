"""Writes an archive of stores whose runs were killed at various points, by the command of a released version.

In the folder above this one: python -m stores.kill CHECKOUT FORMAT
"""

import json
import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

from stores.write import MODELS, anonymous

WELL = 'use = "maier_stein"\n\n[sampling]\ninterfaces = { from = -0.7, to = 0.7 }\n'
LADDER = 'use = "model.py:ladder"\n\n[sampling]\ninterfaces = { from = 1, to = 8 }\nerror = 0.1\n'
RUNS = {
    "calibration": (WELL + "error = 0.1", "calibration/window_00016"),
    "survey": (WELL + "error = 0.1\nlearn = true", "survey/survey_0003"),
    "pilot": (WELL + "error = 0.1", "pilot_climb/trials_0002"),
    "late": (WELL + "error = 0.1", "blocks_000000_000001/interface_0004"),
    "stepper_calibration": (LADDER, "calibration/window_00008|warming/round_001"),
    "stepper_basin": (LADDER, "blocks_000000_000001/window_00002"),
}
DYING = """
import os, re, signal, socket, sys
socket.gethostname = lambda: "somewhere"
def watch(event, arguments):
    if event in ("os.rename", "os.link") and re.search(f"/({os.environ['DIE_AT']}).*/batch_", str(arguments[1])):
        os.kill(os.getpid(), signal.SIGKILL)
sys.addaudithook(watch)
from farm.cli import main
main()
"""


def write(folder, checkout, number):
    (folder / "model.py").write_text(MODELS[: MODELS.index("colony =")] + MODELS[MODELS.index("ladder =") :])
    for name, (text, place) in RUNS.items():
        if number == 1 and name == "survey":
            continue  # there were none yet
        (folder / f"{name}.toml").write_text(f"seed = 1\n\n[model]\n{text}\n")
        command = [sys.executable, "-P", "-c", DYING, "run", f"{name}.toml", "--out", f"{name}.zarr", "--workers", "1"]
        environment = os.environ | {"PYTHONPATH": checkout, "DIE_AT": place, "PYTHONDONTWRITEBYTECODE": "1"}
        assert subprocess.run(command, cwd=folder, env=environment).returncode == -9, name
        assert json.loads((folder / f"{name}.zarr/zarr.json").read_text())["attributes"]["ffs_farm_format"] == number
    with tarfile.open(Path(__file__).with_name(f"killed_{number}.tar.xz"), "x:xz") as files:
        for path in sorted(folder.iterdir()):
            files.add(path, path.name, filter=anonymous)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        write(Path(folder), os.path.abspath(sys.argv[1]), int(sys.argv[2]))
