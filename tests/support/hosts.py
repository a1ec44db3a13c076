"""Hosts for tests of the cluster: network namespaces that have no route out. Making one takes root.

`python -m tests.support.hosts COMMAND...` runs a command on such a host.
"""

import contextlib
import ctypes
import os
import signal
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Self

from tests.support.needs import find_program, wait_until

_CLONE_NEWNET = 0x40000000
_OWN = "/proc/thread-self/ns/net"


def can_make_hosts() -> bool:
    return sys.platform == "linux" and os.geteuid() == 0 and find_program("ip") is not None


def _system_call(name: str, *arguments: int) -> None:
    if getattr(ctypes.CDLL(None, use_errno=True), name)(*arguments):
        raise OSError(ctypes.get_errno(), f"{name}: {os.strerror(ctypes.get_errno())}")


@contextlib.contextmanager
def _coming_back() -> Iterator[None]:
    origin = os.open(_OWN, os.O_RDONLY)
    try:
        yield
    finally:
        _system_call("setns", origin, _CLONE_NEWNET)
        os.close(origin)


class Host:
    """It has no name in the system, so nothing outlasts its processes."""

    address = "127.0.0.1"

    def __enter__(self) -> Self:
        with _coming_back():
            _system_call("unshare", _CLONE_NEWNET)
            self._namespace = os.open(_OWN, os.O_RDONLY)
        self.ip("link set lo up")
        return self

    def __exit__(self, *exception: object) -> None:
        self.kill()
        os.close(self._namespace)

    @contextlib.contextmanager
    def entered(self) -> Iterator[None]:
        """The sockets, threads and processes that this thread makes meanwhile are on the host."""
        with _coming_back():
            _system_call("setns", self._namespace, _CLONE_NEWNET)
            yield

    def ip(self, arguments: str) -> str:
        with self.entered():
            return subprocess.check_output([find_program("ip"), *arguments.split()], text=True)

    def connect(self, other: "Host") -> None:
        """Join two hosts by a cable, with addresses from a range that is reserved for examples."""
        self.ip(f"link add cable type veth peer name cable netns /proc/{os.getpid()}/fd/{other._namespace}")
        for number, host in enumerate((self, other), 1):
            host.address = f"192.0.2.{number}"
            host.ip(f"address add {host.address}/30 dev cable")
            host.ip("link set cable up")
            assert [line.split()[0] for line in host.ip("route").splitlines()] == ["192.0.2.0/30"]

    def processes(self) -> list[int]:
        """All on this host but the caller."""
        own, found = os.fstat(self._namespace), []
        for folder in Path("/proc").glob("[0-9]*"):
            with contextlib.suppress(OSError):
                if os.path.samestat((folder / "ns/net").stat(), own) and int(folder.name) != os.getpid():
                    found.append(int(folder.name))
        return found

    def kill(self) -> None:
        def kill_all() -> bool:
            for pid in (pids := self.processes()):
                with contextlib.suppress(ProcessLookupError):
                    os.kill(pid, signal.SIGKILL)
            return not pids

        wait_until(kill_all, what="the host's processes to end")


if __name__ == "__main__":
    if not can_make_hosts():
        sys.exit("This makes network namespaces, so it needs Linux, root and iproute2.")
    with Host() as host, host.entered():
        sys.exit(subprocess.call(sys.argv[1:]))
