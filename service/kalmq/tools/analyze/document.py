"""An analysis as JSON."""

import math
from typing import Any

import numpy as np

from kalmq.replay.tables import finite
from kalmq.tools.analyze.analysis import Analysis, Comparison
from kalmq.tools.analyze.innovations import InnovationsModel
from kalmq.tools.analyze.steady import SteadyState


def as_document(analysis: Analysis) -> dict[str, Any]:
    """Plain data, with null for what has no finite value."""
    steady = analysis.steady
    return {
        "filter": analysis.spec.name,
        "point": analysis.point,
        "auto": analysis.auto,
        "unobservable": [list(group.states) for group in analysis.unobservable],
        "why_not_steady": analysis.why_not_steady,
        "states": _states(analysis.model.names, steady) if steady else {},
        "memory": finite(steady.memory) if steady else None,
        "sensors": {
            sensor.name: {
                "rate": 1 / steady.cycle.intervals[sensor.name],
                "fields": list(sensor.fields),
                "gain": dict(zip(analysis.model.states, steady.gains[sensor.name].tolist(), strict=True)),
                "innovations_model": _innovations(analysis.innovations.get(sensor.name)),
                "recording": {
                    own.field: _comparison(own) for own in analysis.comparisons if own.sensor == sensor.name
                },
            }
            for sensor in analysis.model.sensors
            if steady
        },
    }


def _states(names: tuple[str, ...], steady: SteadyState) -> dict[str, Any]:
    return {
        name: {"std_best": finite(best), "std_worst": finite(worst), "settling_time": finite(settling)}
        for name, best, worst, settling in zip(names, steady.best, steady.worst, steady.settling, strict=True)
    }


def _innovations(model: InnovationsModel | None) -> dict[str, Any] | None:
    if model is None:
        return None
    document = {"interval": model.interval, "states": list(model.states)}
    document |= {name: getattr(model, name).tolist() for name in "FKHS"}
    if len(model.S) == 1:
        document |= _factor(*model.polynomials(), math.sqrt(model.S[0, 0]))
    return document


def _factor(numerator: np.ndarray, denominator: np.ndarray, std: float) -> dict[str, Any]:
    return {"numerator": numerator.tolist(), "denominator": denominator.tolist(), "std": std}


def _comparison(comparison: Comparison) -> dict[str, Any]:
    data, (edges, ratios) = comparison.data, comparison.ratios()
    return {
        "readings": data.readings,
        "outliers": data.spikes,
        "interval": data.interval,
        "from_data": _factor(data.numerator, data.denominator, data.std),
        "from_model": _factor(*comparison.model.polynomials(), math.sqrt(comparison.model.S[0, 0])),
        "bands": [
            {"from": low, "to": high, "power_ratio": finite(ratio)}
            for low, high, ratio in zip(edges.tolist(), edges[1:].tolist(), ratios.tolist(), strict=False)
        ],
    }
