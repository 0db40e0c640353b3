"""Load the libraries once for all the jobs that run on this machine, and fork a process for each that Snakemake starts.

A small run has six jobs, and each would take longer to import pandas and its like than to do its work. The server
imports them while Snakemake starts. It runs no job itself, so each begins as it would in a new process.
"""

import gc
import json
import os
import select
import signal
import socket
import socketserver
import subprocess
import sys
import tempfile
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from importlib import import_module
from pathlib import Path

from sral_batch import layout
from sral_batch.execution.machine import divert_caches, ignore_matplotlib_settings
from sral_batch.execution.readers import ENVIRONMENT, stop_readers
from sral_batch.pipeline.job_client import SERVER_VARIABLE, STANDARD_STREAMS

AUDIT_MODULES = (
    "sral_batch.pipeline.stages.discover",
    "pandas",
    "dask.delayed",
    "sral_batch.pipeline.stages.audit",
    "sral_batch.pipeline.stages.aggregate",
    "pyarrow.acero",
    "sral_batch.pipeline.stages.findings",
    "sral_batch.pipeline.stages.report",
    "matplotlib.backends.backend_svg",
    "matplotlib.style",
    "sral_batch.pipeline.stages.publish",
)
CORRECTION_MODULES = ("dask.delayed", "sral_batch.pipeline.stages.correct", "pandas")
"""What the jobs of each kind of run need, in the order in which they do. A job imports the rest itself."""


@contextmanager
def serving(out: Path, correcting: bool) -> Iterator[dict[str, str]]:
    """Keep a server for the block, and give the environment by which jobs find it. It ends with this process too."""
    with ExitStack() as stack:
        # Only this user may enter the folder, and so reach the socket.
        path = os.path.join(stack.enter_context(tempfile.TemporaryDirectory(prefix="sral-batch-")), "jobs")
        with socket.socket(socket.AF_UNIX) as listening:
            try:
                listening.bind(path)
            except OSError:  # A socket's path is limited to 107 bytes.
                yield {}
                return
            listening.listen(socket.SOMAXCONN)
            modules = CORRECTION_MODULES if correcting else AUDIT_MODULES
            command = [sys.executable, "-P", "-m", __name__, str(listening.fileno()), str(out.absolute()), *modules]
            process = subprocess.Popen(
                command, stdin=subprocess.PIPE, pass_fds=[listening.fileno()], env=os.environ | ENVIRONMENT
            )
        stack.enter_context(process)
        stack.callback(process.kill)
        yield {SERVER_VARIABLE: path}


class _Job(socketserver.StreamRequestHandler):
    """One job, in a fork of the server."""

    server: "_Server"

    def handle(self) -> None:
        from sral_batch.pipeline import jobs

        self.server.socket.close()
        _, streams, _, _ = socket.recv_fds(self.connection, 1, len(STANDARD_STREAMS))
        for theirs, ours in zip(streams, STANDARD_STREAMS, strict=True):
            os.dup2(theirs, ours)
            os.close(theirs)
        request = json.loads(self.rfile.readline())
        os.chdir(request["folder"])
        os.environ.clear()
        os.environ.update(request["environment"])
        signal.signal(signal.SIGINT, signal.default_int_handler)
        gc.enable()
        with suppress(OSError):  # So that top shows the rule.
            Path("/proc/self/comm").write_text(request["arguments"][1])
        threading.Thread(target=self._end_with_client, daemon=True).start()
        status = 1
        try:
            jobs.main(*request["arguments"])
            status = 0
        except SystemExit as ending:
            print(ending.code, file=sys.stderr)
        finally:
            stop_readers()
            sys.stdout.flush()
            sys.stderr.flush()
            self.wfile.write(bytes([status]))

    def _end_with_client(self) -> None:
        """Kill this process when the client's end closes: Snakemake ends a job by ending that."""
        with suppress(OSError):
            self.connection.recv(1)
        signal.raise_signal(signal.SIGKILL)


class _Server(socketserver.ForkingMixIn, socketserver.UnixStreamServer):
    max_children = sys.maxsize  # Snakemake decides how many jobs run at once.


def main(descriptor: str, out: str, *modules: str) -> None:
    """Serve on a listening socket until the standard input closes. The modules are imported between jobs."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    gc.disable()
    ignore_matplotlib_settings()
    divert_caches(Path(out, layout.CACHE))
    server = _Server("", _Job, bind_and_activate=False)
    server.socket = socket.socket(fileno=int(descriptor))
    to_import = ["sral_batch.pipeline.jobs", *modules]
    while True:
        if to_import:
            import_module(to_import.pop(0))
            gc.freeze()
        while ready := select.select([sys.stdin, server], [], [], 0 if to_import else None)[0]:
            if sys.stdin in ready:
                return
            server.handle_request()
            server.service_actions()


if __name__ == "__main__":
    main(*sys.argv[1:])
