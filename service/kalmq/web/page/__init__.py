"""The files of the live page."""

from pathlib import Path

from kalmq.web.fleet import Response

_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript"}
_FILES = {"/": "index.html"} | {
    f"/static/{name}": name
    for name in (
        "page.css",
        "page.js",
        "list.js",
        "device.js",
        "text.js",
        "charts.js",
        "plot.js",
        "attitude.js",
    )
}
_POLICY = (
    "default-src 'none'; script-src 'self'; connect-src 'self'; style-src 'self'; "
    "img-src data:; base-uri 'none'; form-action 'none'; frame-ancestors 'self'"
)


def find(path: str) -> Response | None:
    if path not in _FILES:
        return None
    file = Path(__file__).with_name(_FILES[path])
    headers = {"Content-Security-Policy": _POLICY}
    return Response(200, f"{_TYPES[file.suffix]}; charset=utf-8", file.read_bytes(), headers)
