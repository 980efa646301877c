"""A run across a network. Its machines are network namespaces, joined to each other and to nothing else."""

import os
import shutil
import subprocess
from contextlib import ExitStack

import pytest
import yaml
from batch_jobs import PBS, Trip, eventually, put_on_path

from farm.api import status

pytestmark = [
    pytest.mark.exhaustive,
    pytest.mark.skipif(os.geteuid() != 0 or not shutil.which("ip"), reason="needs root, and `ip` from iproute2"),
]


class Machine:
    def __init__(self, stack):
        command = ["unshare", "--net", "sh", "-c", "echo; read _"]
        holder = stack.enter_context(subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE))
        assert holder.stdout.readline(), "unshare failed"
        self.pid, self.enter = holder.pid, ["nsenter", f"--net=/proc/{holder.pid}/ns/net"]
        self.ip("link set lo up")

    def ip(self, *commands):
        for command in commands:
            subprocess.run([*self.enter, "ip", *command.split()], check=True)


@pytest.fixture
def machines():
    with ExitStack() as stack:
        login, *nodes = (Machine(stack) for _ in range(3))
        login.ip("link add net0 type bridge", "address add 10.77.0.1/24 dev net0", "link set net0 up")
        for number, node in enumerate(nodes, 2):
            login.ip(f"link add to{number} type veth peer name net0 netns {node.pid}")
            login.ip(f"link set to{number} master net0 up")
            node.ip(f"address add 10.77.0.{number}/24 dev net0", "link set net0 up")
        yield login, nodes


def test_a_link_goes_down_and_comes_back(machines, tmp_path, monkeypatch):
    login, nodes = machines
    first, second = (" ".join(node.enter) for node in nodes)
    choice = f'enter="{second}"; mkdir {tmp_path}/first 2>/dev/null && enter="{first}"\n'
    put_on_path(tmp_path / "bin", monkeypatch, **PBS | {"qsub": choice + PBS["qsub"].replace("bash", "$enter bash")})
    trip = Trip(tmp_path / "run")
    trip.configure({"jobs": 2}, system="pbs", scheduler_options={"interface": "net0"})
    with trip.cluster.open("a") as file:
        yaml.safe_dump({"distributed": {"comm": {"timeouts": {"tcp": "11s"}}}}, file)

    def cores(count):
        eventually(lambda: trip.status().get("cores") == count)

    try:
        (trip.folder / "slow").touch()
        with trip.running(under=login.enter) as driver:
            cores(2)
            eventually(trip.batches)
            assert trip.status()["scheduler"].startswith("tls://10.77.0.1:")
            # One node is cut off while the other works on. Then both are, in the middle of their tasks.
            login.ip("link set to2 down")
            cores(1)
            before = len(trip.batches())
            eventually(lambda: len(trip.batches()) > before)
            login.ip("link set to2 up")
            cores(2)
            with trip.told("hold"):
                eventually(trip.begun)
                login.ip("link set to2 down", "link set to3 down")
                cores(0)
            login.ip("link set to2 up", "link set to3 up")
            cores(2)
            (trip.folder / "slow").unlink()
            assert driver.wait(200) == 0, trip.stderr.read_text()
    finally:
        status.cancel(trip.out)
    assert trip.stderr.read_text().count("was cut off, and is back") == 3
    assert len(trip.logs("worker")) == 2
    trip.assert_same_as_threads()
