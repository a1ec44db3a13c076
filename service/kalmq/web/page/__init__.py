"""The files of the live page. Plotly's JavaScript comes from its Python package, which is never imported."""

from importlib.util import find_spec
from pathlib import Path

from kalmq.web.fleet import Response

_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript"}
_FOLDER = Path(__file__).parent
_OWN = {"/": "index.html"} | {f"/static/{name}": name for name in ("page.css", "page.js", "charts.js")}
# Plotly styles its elements inline.
_POLICY = (
    "default-src 'none'; script-src 'self'; connect-src 'self'; style-src 'self' 'unsafe-inline'; "
    "img-src data:; base-uri 'none'; form-action 'none'; frame-ancestors 'self'"
)


def find(path: str) -> Response | None:
    if path in _OWN:
        return _read(_FOLDER / _OWN[path], {"Content-Security-Policy": _POLICY})
    if path == "/static/plotly.js" and (plotly := find_spec("plotly")) and plotly.origin:
        file = Path(plotly.origin).parent / "package_data" / "plotly.min.js"
        return _read(file, {"Cache-Control": "max-age=86400"})
    return None


def _read(file: Path, headers: dict[str, str]) -> Response:
    return Response(200, f"{_TYPES[file.suffix]}; charset=utf-8", file.read_bytes(), headers)
