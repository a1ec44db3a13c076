"""Everything that a user's files and programs can name, as a list of lines.

`python -m tests.released.surface > tests/released/surface.txt` records it. Do that only at a release,
and only if no line goes. The file holds what 1c4f851 and 55b84a5 offer.
"""

import inspect
import json
from pathlib import Path

import typer.main

import kalmq
from kalmq.cli.main import app
from kalmq.config.presets import presets
from kalmq.config.schema import Config
from kalmq.diagnostics.verdict import LABELS
from kalmq.engine.batch import Event, Outcome
from kalmq.models.library.entries import entry, entry_names
from kalmq.web.metrics import METRICS
from tests.support.brokers import any_broker
from tests.support.carts import carts, drive
from tests.support.clients import Listener, publish
from tests.support.daemon import DaemonThread
from tests.support.needs import wait_until

ROUTES = ["/", "/metrics", "/healthz", "/readyz", "/api/status", "/api/devices"]
ROUTES += ["/api/device?filter=carts&device=cart-0"]


def commands(command, name):
    yield f"command {name}"
    for place, parameter in enumerate(command.params):
        names = parameter.opts if parameter.param_type_name == "option" else [f"argument {place}"]
        yield from (f"command {name} {each}" for each in names)
    for key, inner in getattr(command, "commands", {}).items():
        yield from commands(inner, f"{name} {key}")


def keys(schema, definitions, path):
    schema = definitions[schema["$ref"].rpartition("/")[2]] if "$ref" in schema else schema
    yield f"key {path}"
    yield from (f"key {path} = {value}" for value in schema.get("enum", ()))
    for name, inner in schema.get("properties", {}).items():
        yield from keys(inner, definitions, f"{path}.{name}")
    for inner in schema.get("anyOf", ()):
        yield from keys(inner, definitions, path)
    if isinstance(schema.get("additionalProperties"), dict):
        yield from keys(schema["additionalProperties"], definitions, f"{path}.*")


def fields(document, path):
    yield f"field {path}"
    if isinstance(document, dict):
        for key, inner in document.items():
            yield from fields(inner, f"{path}.{key}") if key != "verdicts" else [f"field {path}.{key}"]
    elif isinstance(document, list):
        for inner in document:
            yield from fields(inner, f"{path}[]")


def python_api():
    methods = [f"Fuser.{name}" for name in vars(kalmq.Fuser) if not name.startswith("_")]
    for name in [*kalmq.__all__, *methods]:
        found = getattr(kalmq.Fuser, name[6:]) if "." in name else getattr(kalmq, name)
        yield f"python {name}"
        for place, each in enumerate(
            () if name == "ConfigError" else inspect.signature(found).parameters.values()
        ):
            yield f"python {name} {each.name} {'by name' if each.kind == each.KEYWORD_ONLY else place}"


def running(directory):
    extras = {"covariance": True, "innovations": True, "smoothed": {"lag": 1}, "rejected": True}
    settings = carts({"publish": extras | {"home_assistant": True}}, metrics={"interval": "1s"})
    timed = {"publish": {"every": "100ms", "horizon": 1}}
    settings["filters"]["timed"] = carts(timed)["filters"]["carts"]
    wanted = [
        "fused/carts",
        "fused/timed",
        "smoothed/carts",
        "rejected/carts",
        "health/carts",
        "homeassistant/sensor",
    ]
    with any_broker(directory / "broker") as broker, Listener(broker, "#") as heard:
        with DaemonThread(directory / "daemon", broker.url, settings) as daemon:
            publish(broker, [*drive(1, 300, late=0, outliers=0), ("carts/cart-0/fix", b"junk")])
            wait_until(
                lambda: set(wanted) <= {kind_of(topic) for topic, _ in heard.messages}, 60, "all outputs"
            )
            for route in ROUTES:
                status, body = daemon.get(route)
                yield f"route {route} {status}"
                yield from fields(json.loads(body), route.partition("?")[0]) if "/api" in route else ()
        for topic, payload in heard.messages:
            if kind_of(topic) in wanted:
                yield from fields(json.loads(payload), kind_of(topic))


def kind_of(topic):
    return "/".join(topic.split("/")[:2])


def surface(directory):
    schema = Config.model_json_schema()
    lines = [*commands(typer.main.get_command(app), "kalmq"), *keys(schema, schema["$defs"], "")]
    for family in ("models", "sensors"):
        lines += [
            f"library {name} {key}" for name in entry_names(family) for key in entry(family, name).options
        ]
    lines += [f"preset {name}" for name in presets()]
    lines += [f"metric {name} [{definition.labels}]" for name, definition in METRICS.items()]
    lines += [f"label {each.name.lower()}" for each in (*Outcome, *Event)] + [
        f"label {each}" for each in LABELS
    ]
    return sorted({*lines, *python_api(), *running(Path(directory))})


if __name__ == "__main__":
    import tempfile

    with tempfile.TemporaryDirectory() as folder:
        print(*surface(folder), sep="\n")
