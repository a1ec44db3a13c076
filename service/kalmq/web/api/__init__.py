"""The read-only JSON API, and the live page that uses it."""

from kalmq.web.api.routes import Api, Response

__all__ = ["Api", "Response"]
