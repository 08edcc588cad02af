"""Starting ranks in milliseconds, as forks of a server that has loaded the package and its kernels.

The MPI launcher runs this file as a light stand-in for each rank. Over a Unix socket, the stand-in hands the
server its arguments, its environment and its connection to the launcher, which is the descriptor in PMI_FD.
The server forks, and the fork becomes the rank. It sends back two lines: its process id at once, and its exit
status at the end.
"""

import json
import os
import signal
import socket
import sys

_MAX_REQUEST_BYTES = 1 << 20  # the room for a stand-in's arguments and environment, as JSON
_STATUS_IF_KILLED = 128 + signal.SIGKILL  # the exit status that a shell reports after `kill -9`


def serve(listener: socket.socket) -> None:
    """Fork a rank that runs `mpiflow` for each stand-in that connects to `listener`. Never return.

    MPI must not have been started in this process, since each fork starts it for itself.
    """
    from mpiflow import cli

    signal.signal(signal.SIGCHLD, signal.SIG_IGN)  # so that forks that have ended leave no zombies
    while True:
        connection, _ = listener.accept()
        request, descriptors, *_ = socket.recv_fds(connection, _MAX_REQUEST_BYTES, 1)
        if os.fork() == 0:
            arguments, environment = json.loads(request)
            if descriptors:  # the connection to the launcher has another number in this process
                environment["PMI_FD"] = str(descriptors[0])
            os.environ.update(environment)
            connection.sendall(b"%d\n" % os.getpid())
            status = cli.main(arguments)
            if mpi := sys.modules.get("mpi4py.MPI"):  # `os._exit` skips mpi4py's own handler for this
                mpi.Finalize()
            connection.sendall(b"%d\n" % status)
            os._exit(0)
        connection.close()
        for descriptor in descriptors:
            os.close(descriptor)


def stand_in(address: str, arguments: list[str]) -> int:
    """Have the server at the socket `address` run `mpiflow` with `arguments`, as this process's rank.

    Print the process id of that rank, wait until it ends, and return its exit status.
    """
    with socket.socket(socket.AF_UNIX) as connection:
        connection.connect(address)
        descriptors = [int(os.environ["PMI_FD"])] if "PMI_FD" in os.environ else []
        socket.send_fds(connection, [json.dumps([arguments, dict(os.environ)]).encode()], descriptors)
        replies = connection.makefile()
        os.write(1, replies.readline().encode())
        status = replies.readline()
        return int(status) if status else _STATUS_IF_KILLED


if __name__ == "__main__":
    sys.exit(stand_in(sys.argv[1], sys.argv[2:]))
