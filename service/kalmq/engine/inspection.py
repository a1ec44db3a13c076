"""From the devices' running sums to `Evidence`."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from kalmq.diagnostics.evidence import LAGS, Evidence
from kalmq.diagnostics.whiteness import ljung_box
from kalmq.engine import commands
from kalmq.engine.core import Core
from kalmq.engine.memory.shape import up_to
from kalmq.kernels.native import pointer


def _ratio(total: NDArray[np.float64], count: NDArray[np.float64]) -> NDArray[np.float64]:
    return np.asarray(np.divide(total, count, out=np.full(total.shape, np.nan), where=count > 0))


def evidence_of(core: Core, devices: Sequence[str]) -> Evidence:
    out = core.read(devices, core.new_device)
    core.call(commands.TALLY, core.rows_at(pointer(out) + out.itemsize * np.arange(len(out))))
    tally, fields = out["tallies"], out["field_tallies"]
    newest = core.newest(out, up_to(core.new_entry, "x"))
    tracks, learnt = newest["tracks"], newest["u"][:, len(core.spec.inputs) :]
    samples, gated, nis = (tally[key] + tally[f"old_{key}"] for key in ("samples", "gated", "nis"))
    sums = out["sums"].sum(axis=-2)
    count, total, squares, products = sums[..., 0], sums[..., 1], sums[..., 2], sums[..., 3:]
    # A device's first innovations have no earlier ones to pair with.
    pairs = np.minimum(count[..., None], fields["count"][..., None] - np.arange(1, LAGS + 1))
    correlation = _ratio(products, squares[..., None])
    interval = tracks["interval"]
    return Evidence(
        devices=list(devices),
        count=tally["count"].copy(),
        samples=samples.astype(np.int64),
        gated=gated.astype(np.int64),
        nis_mean=_ratio(nis, samples),
        whiteness_p=ljung_box(correlation, count, pairs),
        repeats=fields["repeats"].max(axis=-1).astype(np.int64),
        interval=np.where(interval > 0, interval, np.nan),
        last_received=tally["received"].copy(),
        noise_scale=np.sqrt(tracks["scale"]),
        learnt=np.where(learnt > 0, learnt, np.nan),
        vitals=out["vitals"],
        watches=core.watches,
        paces=out["paces"],
        episodes=out["episodes"],
        field_samples=count.astype(np.int64),
        mean=_ratio(total, count),
        mean_square=_ratio(squares, count),
        autocorrelation=_ratio(correlation * count[..., None], pairs),
    )
