"""From the devices' running sums to `Evidence`."""

from collections.abc import Sequence
from functools import cache

import numpy as np
from numpy.typing import NDArray

from kalmq.diagnostics.evidence import LAGS, Evidence
from kalmq.diagnostics.whiteness import ljung_box
from kalmq.engine import commands
from kalmq.engine.core import Core
from kalmq.engine.records import Clock, Device, FieldTally, Tally
from kalmq.engine.shape import SUMS
from kalmq.estimators.native import pointer


@cache
def _gathered(sensors: int, fields: int) -> np.dtype[np.void]:
    field = [("head", np.dtype(FieldTally)), ("recent", float, (LAGS,)), ("sums", float, (2, SUMS))]
    slot = [("clock", np.dtype(Clock)), ("tally", np.dtype(Tally)), ("fields", field, (fields,))]
    return np.dtype(
        [
            ("device", np.dtype(Device)),
            ("slots", slot, (sensors,)),
            ("extra", float, (sensors, 2)),
        ]
    )


def _ratio(total: NDArray[np.float64], count: NDArray[np.float64]) -> NDArray[np.float64]:
    return np.asarray(np.divide(total, count, out=np.full(total.shape, np.nan), where=count > 0))


def evidence_of(core: Core, devices: Sequence[str]) -> Evidence:
    out = np.empty(len(devices), _gathered(core.context.shape.sensors, core.context.shape.fields))
    core.context.out = pointer(out)
    core.call(commands.GATHER, core.rows(devices))
    tally, fields = out["slots"]["tally"], out["slots"]["fields"]
    samples, gated, nis = (
        tally["current"][key] + tally["previous"][key] for key in ("samples", "gated", "nis")
    )
    sums = fields["sums"].sum(axis=-2)
    count, total, squares, products = sums[..., 0], sums[..., 1], sums[..., 2], sums[..., 3:]
    # A device's first innovations have no earlier ones to pair with.
    pairs = np.minimum(count[..., None], fields["head"]["count"][..., None] - np.arange(1, LAGS + 1))
    correlation = _ratio(products, squares[..., None])
    interval = out["extra"][..., 0]
    return Evidence(
        devices=list(devices),
        count=tally["count"].copy(),
        samples=samples.astype(np.int64),
        gated=gated.astype(np.int64),
        nis_mean=_ratio(nis, samples),
        whiteness_p=ljung_box(correlation, count, pairs),
        repeats=fields["head"]["repeats"].max(axis=-1).astype(np.int64),
        interval=np.where(interval > 0, interval, np.nan),
        last_received=tally["received"].copy(),
        noise_scale=np.sqrt(out["extra"][..., 1]),
        field_samples=count.astype(np.int64),
        mean=_ratio(total, count),
        mean_square=_ratio(squares, count),
        autocorrelation=_ratio(correlation * count[..., None], pairs),
    )
