"""Joining or starting Ray, with its reporting off and, for one started here, its ports closed."""

import contextlib
import io
import logging
import os
import re
import secrets
import signal
from collections.abc import Iterator

from kalmq.throttle import Throttle

_OBJECT_STORE_BYTES = 256 << 20
"""Only batches in flight go through it. Left alone, Ray would reserve a third of the memory."""
_COLOUR = re.compile(r"\x1b\[[0-9;]*m")

log = logging.getLogger(__name__)


@contextlib.contextmanager
def ray_runtime(address: str | None) -> Iterator[None]:
    """Ray reads its environment on import, so this must be the first to import it. Raises `OSError`."""
    os.environ["RAY_USAGE_STATS_ENABLED"] = "0"
    if address is None:
        # This switch is how Ray is kept to loopback on any system. The token keeps other local users out.
        os.environ["RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"] = "0"
        os.environ["RAY_AUTH_MODE"] = "token"
        os.environ["RAY_AUTH_TOKEN"] = secrets.token_hex(32)
    import ray

    on_sigterm = signal.getsignal(signal.SIGTERM)
    try:
        try:
            ray.init(
                address or "local",
                include_dashboard=None if address else False,
                object_store_memory=None if address else _OBJECT_STORE_BYTES,
                logging_level=logging.ERROR,
                log_to_driver=False,
            )
        except Exception as error:
            raise OSError(_explain(address, error)) from None
        signal.signal(signal.SIGTERM, on_sigterm)
        with contextlib.redirect_stdout(_Notices()):
            yield
    finally:
        ray.shutdown()


class _Notices(io.StringIO):
    """Ray prints its news of lost workers and nodes, which belongs in the log."""

    def __init__(self) -> None:
        super().__init__()
        self._throttle = Throttle(log)

    def write(self, text: str) -> int:
        if words := _COLOUR.sub("", text).strip():
            self._throttle.log(words[:30], lambda: f"Ray: {words}")
        return len(text)


def _explain(address: str | None, error: Exception) -> str:
    cause = " ".join(str(error).split()).rstrip(".") or type(error).__name__
    if address is None:
        return f"Ray did not start: {cause}."
    advice = "Run this on one of its nodes, with the cluster's RAY_AUTH_MODE and RAY_AUTH_TOKEN."
    return f"Cannot join Ray at {address}: {cause}. {advice}"
