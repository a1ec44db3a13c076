"""A verdict in plain words: what was seen, and what to change."""

import math
from dataclasses import dataclass

from kalmq.diagnostics.evidence import CLIP, Evidence
from kalmq.diagnostics.verdict import Verdict, Verdicts, warm_up
from kalmq.diagnostics.verdict_symptoms import VARIANCE_RATIO
from kalmq.models.spec import FilterSpec

_CLEAR_CORRELATION = 0.2
_TUNE = "`kalmq tune` fits it to a recording."
_OF_NOISE = (Verdict.OVERCONFIDENT, Verdict.UNDERCONFIDENT, Verdict.CORRELATED)
_LEARNT = (
    "The noise is learnt, so there is no number to change. If this lasts and the estimate does not serve, "
    "try another model, such as level_trend for a quantity that rises and falls steadily."
)


@dataclass(frozen=True, slots=True)
class Explanation:
    verdict: str
    evidence: str
    advice: str | None = None
    """None when there is nothing to do."""
    setting: str | None = None
    """The key to change, as a dotted path below the filter."""


def explain(
    evidence: Evidence, verdicts: Verdicts, spec: FilterSpec, device: int, sensor: int
) -> Explanation:
    """Explain one verdict. `device` and `sensor` are indices into the arrays."""
    verdict = Verdict(int(verdicts.verdict[device, sensor]))
    case = _Case(evidence, verdicts, spec, (device, sensor))
    words = getattr(case, verdict.label)()
    if verdict in _OF_NOISE and case.learns():
        return Explanation(verdict.label, words[0], _LEARNT, "model")
    return Explanation(verdict.label, *words)


def learnt_values(evidence: Evidence, spec: FilterSpec) -> dict[str, float | None]:
    """What the first device has made of each `auto`, by names such as `level.noise` and `wall.value.std`."""
    pairs = zip(spec.equations.learnt, evidence.learnt[0].tolist(), strict=True)
    return {value.label: None if math.isnan(number) else number for value, number in pairs}


def duration(seconds: float) -> str:
    """A time span to three digits, in the unit that suits it."""
    for unit, size, least in (("d", 86400, 2), ("h", 3600, 2), ("min", 60, 2), ("s", 1, 1)):
        if seconds >= size * least:
            return f"{seconds / size:.3g} {unit}"
    return f"{seconds * 1000:.3g} ms" if seconds else "0 s"


class _Case:
    """One method per verdict, each giving the evidence, and then any advice and setting."""

    def __init__(self, evidence: Evidence, verdicts: Verdicts, spec: FilterSpec, at: tuple[int, int]) -> None:
        self.evidence, self.verdicts, self.spec, self.at = evidence, verdicts, spec, at
        self.sensor = spec.sensors[at[1]]
        self.samples = int(evidence.samples[at])
        if self.sensor.measured:
            index = int(verdicts.field[at])
            self.field = self.sensor.measured[index]
            self.mean = float(evidence.mean[at][index])
            self.spread = math.sqrt(evidence.mean_square[at][index])
            self.correlation = float(evidence.autocorrelation[at][index, 0])

    def learns(self) -> bool:
        """Whether both the field's std and a process noise are `auto`."""
        learnt = self.spec.equations.learnt
        return (self.field, self.sensor.name) in learnt and not learnt[0].sensor

    def ok(self) -> tuple[str, ...]:
        if not self.sensor.measured:
            return ("Readings arrive. The sensor only sets inputs, so there is nothing to test.",)
        nis = self.evidence.nis_mean[self.at]
        seen = f"{self.samples} readings agree with the filter: mean NIS {nis:.3g} (1 is ideal)"
        gated = self.evidence.gated[self.at]
        outliers = f", lifted by {gated} that the gate rejected" if gated else ""
        return (f"{seen}{outliers}.{self._adaptation()}",)

    def warming_up(self) -> tuple[str, ...]:
        if not self.verdicts.heard[self.at]:
            return ("The device has sent no reading of this sensor.",)
        return (f"{self.samples} of the {warm_up(self.spec.config.health)} readings that the tests need.",)

    def overconfident(self) -> tuple[str, ...]:
        return (
            self._spread(),
            f"{self._cause()}Raise {self._noise()} {self._by(self.spread)}. {_TUNE}",
            self._setting(),
        )

    def underconfident(self) -> tuple[str, ...]:
        if self.correlation < -_CLEAR_CORRELATION:
            seen = f"{self._spread()} Their signs alternate, so the estimate chases the noise."
            return seen, f"Lower the model's `noise`. {_TUNE}", "model"
        advice = (
            "This is the safe side, and may be right: an error that changes slowly does not show here, "
            f"so do not lower {self._noise()} to match. If the estimate is too slow, run `kalmq tune`, "
            "best with --truth."
        )
        return self._spread(), advice, self._setting()

    def biased(self) -> tuple[str, ...]:
        seen = (
            f"{self.field} reads {'above' if self.mean > 0 else 'below'} the prediction by "
            f"{abs(self.mean):.2g} standard deviations on average, over {self.samples} readings."
            f"{self._notes()}"
        )
        others = [
            other.name
            for other, samples in zip(self.spec.sensors, self.evidence.samples[self.at[0]], strict=True)
            if samples and other is not self.sensor
        ]
        measures = f"sensors.{self.sensor.name}.fields.{self.field}.measures"
        remedy = "add a bias state to what it `measures`"
        if self._from_library():
            measures, remedy = f"sensors.{self.sensor.name}", "give it a `bias_std`"
        if others:
            advice = (
                f"It disagrees with {', '.join(others)} or with the model. Calibrate the sensor that is off, "
                f"or {remedy}."
            )
            return seen, advice, measures
        advice = "The quantity drifts in a way that the model lacks. Add a trend state, or raise `noise`."
        return seen, advice, "model"

    def correlated(self) -> tuple[str, ...]:
        lags = self.evidence.autocorrelation[self.at][self.verdicts.field[self.at]]
        lag = int(abs(lags).argmax())
        seen = (
            f"The prediction errors of {self.field} follow a pattern: autocorrelation {lags[lag]:.2f} at lag "
            f"{lag + 1} (0 is ideal), over {self.samples} readings.{self._notes()}"
        )
        in_turn = any(
            f"{kind}." in str(self.sensor.config.fields[self.field].measures) for kind in ("row", "msg")
        )
        if in_turn and lag and lags[lag] > max(2 * self.correlation, 0):
            advice = (
                f"The error comes back every {lag + 1} readings. If the sensor takes anchors in turn, "
                "each has an offset of its own: check their positions, or let `kalmq tune` find `offsets`."
            )
            return seen, advice, f"sensors.{self.sensor.name}"
        if lags.min() > -_CLEAR_CORRELATION and self.correlation > 0:
            advice = (
                f"The estimate lags behind the readings: raise the model's `noise`. {_TUNE} "
                "If the pattern stays, the sensor's own error drifts: give it a bias state, "
                "or declare it as `systematic`."
            )
        elif lag == 0 and self.correlation < 0:
            advice = f"The estimate chases the noise: lower the model's `noise`. {_TUNE}"
        else:
            advice = (
                "The readings oscillate in a way that the model lacks. `kalmq analyze` shows their spectrum."
            )
        return seen, self._cause(Verdict.OVERCONFIDENT) + advice, "model"

    def stuck(self) -> tuple[str, ...]:
        advice = (
            "Check the sensor. If its source resends a cached value, set `repeats: ignore`; "
            "if the value really is steady, raise `health.stuck_after`."
        )
        seen = f"A field has had the same value in the last {self.evidence.repeats[self.at]} readings."
        return seen, advice, f"sensors.{self.sensor.name}.repeats"

    def silent(self) -> tuple[str, ...]:
        interval = float(self.evidence.interval[self.at])
        usual = f"; one usually comes every {duration(interval)}" if interval > 0 else ""
        advice = "Check the device and its link. If such pauses are normal, raise `health.silent_after`."
        return (
            f"No reading for {duration(self.verdicts.quiet[self.at])}{usual}.",
            advice,
            "health.silent_after",
        )

    def _spread(self) -> str:
        return (
            f"The prediction errors of {self.field} are {self.spread:.2g} times the expected size: mean NIS "
            f"{self.evidence.nis_mean[self.at]:.3g} (1 is ideal) over {self.samples} readings.{self._notes()}"
        )

    def _notes(self) -> str:
        gated = self.evidence.gated[self.at]
        return (f" The gate rejected {gated}." if gated else "") + self._adaptation()

    def _adaptation(self) -> str:
        if self.sensor.config.adapt is None:
            return ""
        return f" Adaptation has scaled the noise by {self.evidence.noise_scale[self.at]:.2g}."

    def _cause(self, *more: Verdict) -> str:
        """Another sensor's fault that pulls the estimate, and so may be all that is wrong."""
        causes = (Verdict.BIASED, Verdict.STUCK, *more)
        for other, code in zip(self.spec.sensors, self.verdicts.verdict[self.at[0]].tolist(), strict=True):
            if code in causes:
                return f"Mend {other.name} first: it is {Verdict(code).label}, which can cause this. "
        return ""

    def _by(self, factor: float) -> str:
        """Clipping hides how far off the largest errors are."""
        rounded = float(f"{factor:.2g}")
        return f"{'at least' if self.spread > 0.4 * CLIP else 'about'} {rounded:g} times"

    def _key(self) -> str:
        field = self.sensor.config.fields[self.field]
        if field.density is not None:
            return "density"
        return "covariance" if field.std is None and self.sensor.config.covariance else "std"

    def _noise(self) -> str:
        """With every field that is clearly off in the same direction."""
        squares = self.evidence.mean_square[self.at].tolist()
        alike = [
            name
            for name, square in zip(self.sensor.measured, squares, strict=False)
            if name == self.field
            or (square > VARIANCE_RATIO if self.spread > 1 else square < 1 / VARIANCE_RATIO)
        ]
        return f"the `{self._key()}` of {' and '.join(alike)}"

    def _written(self, *keys: str) -> bool:
        """Whether the user's file has these keys under the sensor."""
        return ("filters", self.spec.name, "sensors", self.sensor.name, *keys) in self.spec.source.lines

    def _from_library(self) -> bool:
        return self._written("use") and not self._written("fields", self.field, self._key())

    def _setting(self) -> str:
        if self._from_library():
            # With several fields or noise options, nothing here says which option sets which field.
            at = ("filters", self.spec.name, "sensors", self.sensor.name)
            options = [str(key[-1]) for key in self.spec.source.lines if key[:-1] == at]
            stds = [
                key for key in options if key.endswith("std") and not key.endswith(("bias_std", "scale_std"))
            ]
            alone = len(stds) == 1 and len(self.sensor.measured) == 1
            return f"sensors.{self.sensor.name}" + (f".{stds[0]}" if alone else "")
        below = "" if self._key() == "covariance" else f"fields.{self.field}."
        return f"sensors.{self.sensor.name}.{below}{self._key()}"
