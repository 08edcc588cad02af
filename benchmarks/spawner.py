"""Starts ranks in milliseconds: each is a fork of one process that has loaded the package and its kernels.

The launcher runs this file as a stand-in, which hands its variables and its line to the launcher over.
"""

import json
import os
import signal
import socket
import sys


def serve(listener: socket.socket) -> None:
    """Runs `mpiflow` once for each stand-in that calls. MPI must not have been started."""
    from mpiflow import cli

    signal.signal(signal.SIGCHLD, signal.SIG_IGN)
    while True:
        line, _ = listener.accept()
        text, descriptors, *_ = socket.recv_fds(line, 1 << 20, 1)
        if os.fork() == 0:
            arguments, variables = json.loads(text)
            os.environ.update(variables | ({"PMI_FD": str(descriptors[0])} if descriptors else {}))
            line.sendall(b"%d\n" % os.getpid())
            status = cli.main(arguments)
            if mpi := sys.modules.get("mpi4py.MPI"):
                mpi.Finalize()
            line.sendall(b"%d\n" % status)
            os._exit(0)
        line.close()
        for descriptor in descriptors:
            os.close(descriptor)


def stand_in(address: str, arguments: list[str]) -> int:
    """Prints the rank's process id, and ends as it does."""
    with socket.socket(socket.AF_UNIX) as line:
        line.connect(address)
        descriptors = [int(os.environ["PMI_FD"])] if "PMI_FD" in os.environ else []
        socket.send_fds(line, [json.dumps([arguments, dict(os.environ)]).encode()], descriptors)
        news = line.makefile()
        os.write(1, news.readline().encode())
        return int(news.readline() or 137)


if __name__ == "__main__":
    sys.exit(stand_in(sys.argv[1], sys.argv[2:]))
