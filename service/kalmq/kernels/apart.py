"""Work in a process of its own, whose memory and imports go when it is done."""

import logging
import pickle
import subprocess
import sys
from collections.abc import Callable
from typing import Any, TypeVar

T = TypeVar("T")

_CHILD = """
import pickle, sys
sys.path[:] = pickle.load(sys.stdin.buffer)
function, arguments = pickle.load(sys.stdin.buffer)
pickle.dump(function(*arguments), sys.stdout.buffer)
"""

log = logging.getLogger(__name__)
_wanted = False


def keep_process_light() -> None:
    """For one that runs long. A command that soon ends is better off without the delay."""
    global _wanted
    _wanted = True


def apart(function: Callable[..., T], *arguments: Any) -> T:
    """If the other process fails, the work is done here, and raises what there is to raise."""
    if _wanted:
        try:
            work = pickle.dumps(sys.path) + pickle.dumps((function, arguments))
            command = [sys.executable, "-P", "-c", _CHILD]
            result: T = pickle.loads(
                subprocess.run(command, input=work, capture_output=True, check=True).stdout
            )
            return result
        except (OSError, subprocess.CalledProcessError, pickle.PickleError, RecursionError) as error:
            log.debug("%s could not be done apart.", function.__name__, exc_info=error)
    return function(*arguments)
