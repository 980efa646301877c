"""Does what a tutorial tells its reader to do.

A block that follows the words "as `name`:" is saved under that name. An `sh` block is run, and so is a `python` block,
all of a page's in one session. A `text` block shows what the block before it printed. The picture
`images/tutorial_NAME.png` is the `NAME.png` that the page makes.
"""

import contextlib
import io
import os
import re
import subprocess
import sys
from pathlib import Path

import yaml
from batch_jobs import eventually
from helpers import ROOT
from PIL import Image

from farm.api import status

PAGES = ROOT / "docs/tutorials"
BLOCK = re.compile(r"(?:as\s`(?P<file>[^`]+)`:\n\n)?^```(?P<language>\w+)\n(?P<body>.*?)^```$", re.M | re.S)
PICTURE = re.compile(r"\(\.\./images/tutorial_(\w+\.png)\)")
_SUPERSCRIPTS = str.maketrans("⁻⁰¹²³⁴⁵⁶⁷⁸⁹", "-0123456789")


def _save(name, text):
    if name == "slurm.yaml":
        # Where the page tells the reader to name the site's network, a test names the loopback.
        site = yaml.safe_load(text)
        site["jobqueue"]["slurm"]["interface"] = "lo"
        text = yaml.safe_dump(site)
    Path(name).write_text(text, encoding="utf-8")


def _wait_for(store):
    try:
        eventually(lambda: status.status(store)["state"] not in ("queued", "starting", "running"), 3000)
        eventually(lambda: not status.status(store)["jobs"])
    finally:
        status.cancel(store)
    assert status.status(store)["state"] == "complete", status.status(store)


def _shell(commands):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    done = subprocess.run(
        ["bash", "-e", "-o", "pipefail", "-c", commands],
        env=os.environ | {"PATH": path},
        capture_output=True,
        text=True,
    )
    print(done.stderr, file=sys.stderr)
    assert done.returncode == 0, commands
    if submitted := re.search(r"^Progress: *farm status (.+)$", done.stdout, re.M):
        _wait_for(Path(submitted[1]))
    return done.stdout


def _python(code, names):
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        exec(compile(code, "<tutorial>", "exec"), names)
    return printed.getvalue()


def _rewrite(page, outputs):
    def renewed(block):
        if block["file"] or block["language"] != "text":
            return block[0]
        lines = "\n".join(line.rstrip() for line in outputs.pop(0).splitlines())
        return f"```text\n{lines.strip(chr(10))}\n```"

    page.write_text(text := BLOCK.sub(renewed, page.read_text(encoding="utf-8")), encoding="utf-8")
    for name in PICTURE.findall(text):
        with Image.open(name) as picture:
            small = picture.convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE)
        small.save(ROOT / f"docs/images/tutorial_{name}", optimize=True)


def follow(name):
    """Follow a page in the working directory, and return its Python variables.

    With FARM_REWRITE set, the page gets this run's outputs and pictures. Its prose is left for you to check.
    """
    page, names, printed, outputs = PAGES / name, {"__name__": "tutorial"}, "", []
    text = page.read_text(encoding="utf-8")
    for block in BLOCK.finditer(text):
        if block["file"]:
            _save(block["file"], block["body"])
        elif block["language"] == "text":
            assert printed, "the page shows an output where nothing was printed"
            outputs.append(printed)
        else:
            assert block["language"] in ("sh", "python"), f"the page does not say what to do with {block[0]}"
            printed = _shell(block["body"]) if block["language"] == "sh" else _python(block["body"], names)
            print(printed)
    assert [picture for picture in PICTURE.findall(text) if not Path(picture).exists()] == []
    if os.environ.get("FARM_REWRITE"):
        _rewrite(page, outputs)
    return names


def quoted_rate(name):
    """The first value and error in the page's sentence for a paper."""
    sentence = " ".join(re.findall(r"^> (.*)", (PAGES / name).read_text(encoding="utf-8"), re.M))
    value, error, power = re.search(r"\(([\d.]+) ± ([\d.]+)\) × 10([⁻⁰¹²³⁴-⁹]+)", sentence).groups()
    return tuple(float(f"{each}e{power.translate(_SUPERSCRIPTS)}") for each in (value, error))
