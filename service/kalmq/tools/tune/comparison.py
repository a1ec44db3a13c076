"""The last word: the filters as they would be written, against those that were given."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from kalmq.config.loader import parse_config
from kalmq.config.service import LimitsConfig
from kalmq.engine.batch import Readings
from kalmq.models.resolve import resolve
from kalmq.models.spec import FilterSpec
from kalmq.tools.tune.holdout import Score, against_truth, assess, for_comparison, gains, held_out
from kalmq.tools.tune.likelihood import score
from kalmq.tools.tune.passes import Pass, run_filter
from kalmq.tools.tune.truth import Truth


@dataclass(frozen=True)
class Contender:
    runs: dict[str, Pass]
    truth: Truth | None

    def score(self, name: str) -> Score:
        return assess(self.runs[name], self.truth)

    def gain_over(self, other: "Contender") -> float:
        """The mean rise in log-likelihood at a held-out reading; -inf if it is worse over the whole."""
        parts = [[run.misses(self.truth) for run in side.runs.values()] for side in (self, other)]
        new, old = (score(np.zeros(0), own) for own in parts)
        held = np.concatenate([held_out(run.readings) for run in self.runs.values()])
        if new.gain_over(old) < 0:
            return -np.inf
        found = gains(new, old, held)
        return float(found.mean()) if len(found) else 0.0

    def is_as_near_as(self, other: "Contender") -> bool:
        """To the reference."""
        return self._error() <= other._error()

    def _error(self) -> float:
        found = (self.truth and against_truth(run, self.truth) for run in self.runs.values())
        return sum(own.error for own in found if own)


class Arena:
    def __init__(
        self,
        specs: Mapping[str, FilterSpec],
        limits: LimitsConfig,
        readings: Mapping[str, Readings],
        truth: Truth | None,
    ) -> None:
        self._specs, self._limits, self._truth = specs, limits, truth
        self._readings = {name: for_comparison(own) for name, own in readings.items()}

    def enter(self, text: str) -> Contender:
        specs = resolve(parse_config(text, name="the tuned configuration"))
        runs = {
            name: run_filter(specs[name], self._limits, own, self._specs[name], bool(self._truth))
            for name, own in self._readings.items()
        }
        return Contender(runs, self._truth)
