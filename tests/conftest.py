"""Fixtures for tests that need a broker or a running daemon."""

import contextlib
import itertools
import signal

import pytest

from tests.support.brokers import Mosquitto, any_broker
from tests.support.daemon import DaemonProcess, DaemonThread
from tests.support.needs import require_program

# A shell starts a background job with Ctrl-C ignored, and the commands under test would inherit that.
signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture
def broker(tmp_path):
    """A fresh broker of whichever kind the machine can run."""
    with any_broker(tmp_path / "broker") as address:
        yield address


@pytest.fixture
def mosquitto(tmp_path):
    """Starts an installed Mosquitto with further settings, for tests that restart or configure it."""
    require_program("mosquitto")
    numbers = itertools.count()
    with contextlib.ExitStack() as stack:

        def start(settings="", **options):
            return stack.enter_context(Mosquitto(tmp_path / f"mosquitto{next(numbers)}", settings, **options))

        yield start


@pytest.fixture
def run_daemon(tmp_path):
    """Starts `kalmq run` against a broker or a URL, and by default waits until it is ready.

    With `thread=True` the daemon runs inside the test's process, which is much quicker.
    """
    numbers = itertools.count()
    with contextlib.ExitStack() as stack:

        def start(broker, config, *, wait=True, thread=False, **options):
            url = getattr(broker, "url", broker)
            kind = DaemonThread if thread else DaemonProcess
            daemon = kind(tmp_path / f"daemon{next(numbers)}", url, config, **options)
            stack.callback(daemon.kill)
            return daemon.start(wait=wait)

        yield start
