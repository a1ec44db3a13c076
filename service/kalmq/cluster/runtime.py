"""Joining or starting Ray, with its reporting off and, for one started here, its ports closed."""

import contextlib
import logging
import os
import secrets
import signal
from collections.abc import Iterator

_OBJECT_STORE_BYTES = 256 << 20
"""Only batches in flight go through it. Left alone, Ray would reserve a third of the memory."""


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
        yield
    finally:
        ray.shutdown()


def _explain(address: str | None, error: Exception) -> str:
    cause = " ".join(str(error).split()).rstrip(".") or type(error).__name__
    if address is None:
        return f"Ray did not start: {cause}."
    advice = "Run this on one of its nodes, with the cluster's RAY_AUTH_MODE and RAY_AUTH_TOKEN."
    return f"Cannot join Ray at {address}: {cause}. {advice}"
