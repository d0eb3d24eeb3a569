"""A term with no mechanism: normal measurements, of unknown mean and standard deviation."""

import hashlib

import numpy as np
from scipy.special import ndtr

from ionchan.likelihood.residuals import PitResiduals
from ionchan.likelihood.term import Term, Value
from ionchan.model.parameters import Entry, ParameterSpace

# The mean's coordinate is its value in volts (scale=1). That of sd is its logarithm.
SPACE = ParameterSpace.of(
    [Entry("mean", 0.0, "V", scale=1.0, prior=(-99, 99)), Entry("sd", 1.0, "V", prior=(1e-9, 1e9))]
)


class Measurements(Term):
    names = ("mean", "sd")

    def __init__(self, data):
        self.data, self.nobs = data, len(data)
        self.checksum = hashlib.sha256(data.tobytes()).hexdigest()

    def evaluate(self, coordinates, *, gradient, slack=1.0):
        mean, log_sd = coordinates
        z = (self.data - mean) / np.exp(log_sd)
        loglik = -z @ z / 2 - self.nobs * (log_sd + np.log(2 * np.pi) / 2)
        return Value(loglik, 0.0, np.array([z.sum() / np.exp(log_sd), z @ z - self.nobs]))

    def residuals(self, coordinates, seed):
        cdf = ndtr((self.data - coordinates[0]) / np.exp(coordinates[1]))
        return PitResiduals(cdf, np.zeros(self.nobs, np.int16), ("measurements",), None)

    def simulate(self, coordinates, rng):
        return Measurements(rng.normal(coordinates[0], np.exp(coordinates[1]), self.nobs))
