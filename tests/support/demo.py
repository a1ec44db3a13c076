"""`kalmq demo` as a child process."""

import re
import subprocess
import sys
from pathlib import Path
from typing import Self

from tests.support.daemon import COMPILE_TIMEOUT_S
from tests.support.needs import wait_until


class DemoProcess:
    """On free ports, unless the options name others. `host` and `port` are its broker's."""

    def __init__(self, directory: Path, *options: str) -> None:
        self._output = directory / "demo.txt"
        command = [sys.executable, "-m", "kalmq", "demo", "--mqtt-port=0", "--http-port=0", *options]
        with self._output.open("wb") as file:
            self.process = subprocess.Popen(command, stdout=file, stderr=file, cwd=directory)

    def output(self) -> str:
        return self._output.read_text(errors="replace")

    def __enter__(self) -> Self:
        try:
            wait_until(
                lambda: "Ctrl-C" in self.output() or self.process.poll() is not None, COMPILE_TIMEOUT_S
            )
            found = re.search(r"Live page +(\S+)/\n.*-h (\S+) -p (\d+) -t '(.+?)'", self.output(), re.DOTALL)
            assert found, self.output()
        except BaseException:
            self.__exit__()
            raise
        self.url, self.host, self.port, self.topic = found[1], found[2], int(found[3]), found[4]
        return self

    def __exit__(self, *exception: object) -> None:
        self.process.kill()
        self.process.wait()
