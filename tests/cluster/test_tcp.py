import json
import os
import shutil

import pytest
from shell import MPIFLOW, mpiflow, run, wait_until

from mpiflow.parallel.launch import bundled_program

GFORKER = bundled_program("mpiexec.gforker")


@pytest.fixture
def hosts():
    """Two network namespaces joined by one cable."""
    names = [f"mpiflow-{os.getpid()}-{side}" for side in (1, 2)]
    for name in names:
        run(["ip", "netns", "add", name])
    try:
        run(
            [
                "ip",
                "-n",
                names[0],
                "link",
                "add",
                "wire",
                "type",
                "veth",
                "peer",
                "name",
                "wire",
                "netns",
                names[1],
            ]
        )
        for side, name in enumerate(names, 1):
            run(["ip", "-n", name, "address", "add", f"198.51.100.{side}/24", "dev", "wire"])
            for device in ("lo", "wire"):
                run(["ip", "-n", name, "link", "set", device, "up"])
        for name in names:
            wait_until(lambda name=name: "state UP" in run(["ip", "-n", name, "link", "show", "wire"]).stdout)
        yield names
    finally:
        for name in names:
            run(["ip", "netns", "delete", name])


@pytest.mark.skipif(
    os.geteuid() != 0 or not shutil.which("ip") or not GFORKER, reason="needs root, iproute2 and MPICH"
)
def test_a_solve_over_tcp(hosts, slow):
    first, second = (
        ["-n", 1, "ip", "netns", "exec", name, *MPIFLOW, "solve", slow.path, "-o", "r.h5", "--json"]
        for name in hosts
    )
    done = run(
        [GFORKER, *first, ":", *second], MPIR_CVAR_NOLOCAL="1", UCX_TLS="tcp,self", UCX_NET_DEVICES="wire"
    )
    assert (json.loads(done.stdout)["value"], json.loads(done.stdout)["ranks"]) == (slow.value, 2)
    (wire,) = json.loads(run(["ip", "-n", hosts[0], "-json", "-statistics", "link", "show", "wire"]).stdout)
    assert wire["stats64"]["tx"]["bytes"] > 10_000
    mpiflow("verify", slow.path, "r.h5")
