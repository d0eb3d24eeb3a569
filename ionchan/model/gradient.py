"""The derivatives of one number in a chain's numbers, and from them those in the parameters."""

from typing import Any

from ionchan.base.arrays import Floats
from ionchan.base.lazy import lazy
from ionchan.base.routines import zeros
from ionchan.model.chain import Chain


class ChainGradient:
    """One number's derivatives in a chain's `numbers`, log means, log shapes and start."""

    def __init__(self, chain: Chain) -> None:
        self.chain = chain

    @lazy
    def numbers(self) -> Floats:
        return zeros(self.chain.numbers.shape)

    @property
    def probability(self) -> Floats:
        return self.numbers[: len(self.chain.probability)]

    @lazy
    def log_mean(self) -> Floats:
        """What comes by way of the laws' own transforms, and not of `numbers`."""
        return zeros(self.chain.mean.shape)

    @lazy
    def log_shape(self) -> Floats:
        return zeros(self.chain.mean.shape)

    @lazy
    def start(self) -> Floats:
        return zeros((len(self.chain.layout.states),))

    def in_coordinates(self) -> Floats:
        """The derivatives in the coordinates of all the parameters."""
        layout, probability = self.chain.layout, self.chain.probability
        in_logs = self.numbers * self.chain.numbers
        weighted, log_mean = in_logs[: len(probability)], in_logs[len(probability) :]
        slopes: Any = 0.0
        if not layout.is_markov:
            log_mean += self.log_mean
            slopes = log_mean @ layout.to_log_mean + self.log_shape @ layout.to_log_shape
            log_mean[layout.has_own_mean] = 0.0
        if layout.start is not None:
            slopes = slopes + layout.start.pull_back(self.chain.coordinates, self.start)
        in_log_total = layout.owns @ in_logs
        in_log_rate = weighted - probability * in_log_total[layout.source]
        return in_log_rate @ layout.to_log_rate + slopes
