"""The program that every rule runs: `python -m sral_batch.pipeline.job_client RESULTS RULE THREADS [KEY]`.

It hands the job to the run's `job_server`, which has the libraries loaded. Where there is none, as on a cluster's node,
it runs the job itself. So that it starts at once, it imports nothing else before it knows which.
"""

import json
import os
import socket
import sys

SERVER_VARIABLE = "SRAL_BATCH_JOB_SERVER"
"""The environment variable with the path of the server's socket."""
STANDARD_STREAMS = (0, 1, 2)


def main() -> None:
    with socket.socket(socket.AF_UNIX) as server:
        if SERVER_VARIABLE in os.environ and server.connect_ex(os.environ[SERVER_VARIABLE]) == 0:
            sys.exit(_hand_over(server))
    from sral_batch.pipeline import jobs

    jobs.main(*sys.argv[1:])


def _hand_over(server: socket.socket) -> int | str:
    """Give the server all that this process would run the job with, and wait for the job's exit status."""
    request = {"arguments": sys.argv[1:], "folder": os.getcwd(), "environment": dict(os.environ)}
    try:
        socket.send_fds(server, [b"\n"], STANDARD_STREAMS)
        server.sendall(json.dumps(request).encode() + b"\n")
        status = server.recv(1)
    except ConnectionError:
        status = b""
    return status[0] if status else "the job was killed, perhaps for lack of memory"


if __name__ == "__main__":
    main()
