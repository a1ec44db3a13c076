"""A PostgreSQL server for tests and benchmarks, with its files in a temporary folder."""

import itertools
import os
import shutil
import signal
import subprocess
import tempfile
from pathlib import Path
from typing import Any, Self

import psycopg

from tests.support.needs import free_port, wait_until

PASSWORD = "for-this-test"


def find_postgres() -> Path | None:
    """The folder of the server's programs. Debian keeps it off the PATH."""
    found = [*Path("/usr/lib/postgresql").glob("*/bin/initdb"), *filter(None, [shutil.which("initdb")])]
    return Path(found[0]).resolve().parent if found else None


class Postgres:
    """Each database belongs to the role `kalmq`, which is no superuser and needs its password."""

    def __init__(self, host: str = "127.0.0.1", *, durable: bool = False) -> None:
        self.host, self.port = host, free_port()
        self.process: subprocess.Popen | None = None
        self._programs = find_postgres()
        self._durable = durable
        self._numbers = itertools.count()
        # The server refuses to run as root.
        self._user = {"user": "nobody"} if os.geteuid() == 0 else {}

    def start(self) -> None:
        settings = {
            "listen_addresses": self.host,
            "port": self.port,
            "unix_socket_directories": self.directory,
        }
        settings["fsync"] = "on" if self._durable else "off"
        command = [self._programs / "postgres", "-D", "data", *(f"--{k}={v}" for k, v in settings.items())]
        with (self.directory / "log").open("ab") as log:
            self.process = subprocess.Popen(command, stdout=log, stderr=log, cwd=self.directory, **self._user)
        wait_until(lambda: self.process.poll() is not None or self._answers(), 60, "PostgreSQL")
        assert self.process.poll() is None, (self.directory / "log").read_text()

    def stop(self) -> None:
        """As in a crash: with no checkpoint, and no waiting for clients."""
        if self.process:
            self.process.send_signal(signal.SIGQUIT)
            self.process.wait(60)
            self.process = None

    def sql(self, statement: str, database: str = "postgres") -> list[tuple[Any, ...]]:
        """Run a statement as the superuser."""
        address = {"host": str(self.directory), "port": self.port, "dbname": database}
        with psycopg.connect(**address, user="postgres", autocommit=True) as connection:
            cursor = connection.execute(statement)
            return cursor.fetchall() if cursor.description else []

    def new_database(self) -> str:
        """Returns its URL."""
        name = f"store{next(self._numbers)}"
        self.sql(f"CREATE DATABASE {name} OWNER kalmq")
        return f"postgresql://kalmq:{PASSWORD}@{self.host}:{self.port}/{name}"

    def __enter__(self) -> Self:
        self.directory = Path(tempfile.mkdtemp(prefix="kalmq-postgres-"))
        try:
            if self._user:
                shutil.chown(self.directory, **self._user)
            options = [
                "-D",
                "data",
                "-U",
                "postgres",
                "--no-sync",
                "--locale=C",
                "--encoding=UTF8",
                "-A",
                "trust",
            ]
            command = [self._programs / "initdb", *options]
            subprocess.run(command, check=True, stdout=subprocess.DEVNULL, cwd=self.directory, **self._user)
            rules = "local all postgres trust\nhost all kalmq all scram-sha-256\n"
            (self.directory / "data/pg_hba.conf").write_text(rules)
            self.start()
            self.sql(f"CREATE ROLE kalmq LOGIN PASSWORD '{PASSWORD}'")
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *exception: object) -> None:
        self.stop()
        shutil.rmtree(self.directory)

    def _answers(self) -> bool:
        try:
            return bool(self.sql("SELECT 1"))
        except psycopg.OperationalError:
            return False
