"""Without a broker, hands one filter's estimates to the filters that read them."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from kalmq.engine.batch import Estimates, Readings
from kalmq.payloads.decode.decoder import Decoded, Decoder
from kalmq.payloads.messages import Messages, Publication
from kalmq.replay.report import Tally

Origins = NDArray[np.intp]


class Chain:
    def __init__(self, decoder: Decoder, tally: Tally) -> None:
        self.sources = decoder.chained
        self._decoder, self._tally = decoder, tally
        self._waiting: dict[str, list[tuple[Readings, Origins]]] = {}

    def readings(self, decoded: Decoded) -> Iterator[tuple[str, Readings, Origins]]:
        """Each filter's, after those of the filters that it reads, and with what they have passed on."""
        self._add(decoded, None)
        while self._waiting:
            name = next((name for name in self.sources if name in self._waiting), next(iter(self._waiting)))
            (readings, origins), *more = parts = self._waiting.pop(name)
            if more:
                origins = np.concatenate([origins for _, origins in parts])
                order = np.argsort(origins, kind="stable")
                readings, origins = Readings.join([part for part, _ in parts]).take(order), origins[order]
            yield name, readings, origins

    def pass_on(self, estimates: Estimates, messages: list[Publication], origins: Origins) -> None:
        """`messages` goes through the estimates once or several times. Each arrives at its own time."""
        if messages:
            rounds = len(messages) // len(estimates)
            topics, payloads = [message[0] for message in messages], [message[1] for message in messages]
            batch = Messages(topics, payloads, estimates.time.tolist() * rounds, [False] * len(messages))
            self._add(self._decoder.decode(batch), np.tile(origins, rounds))

    def _add(self, decoded: Decoded, causes: Origins | None) -> None:
        self._tally.add_rejections(decoded.rejections)
        for name, readings in decoded.readings.items():
            origins = decoded.origins[name] if causes is None else causes[decoded.origins[name]]
            order = np.argsort(origins, kind="stable")
            part = (readings, origins) if causes is None else (readings.take(order), origins[order])
            self._waiting.setdefault(name, []).append(part)
