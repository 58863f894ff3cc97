"""Black-Scholes values, written from the textbook formulas and sharing no code with the package."""

from dataclasses import dataclass

import numpy as np
from scipy.integrate import quad
from scipy.stats import norm

from tests.support import black_price


@dataclass(frozen=True)
class BlackScholes:
    spot: float = 100.0
    vol: float = 0.25
    rate: float = 0.05
    dividend: float = 0.02
    maturity: float = 0.7

    @property
    def discount(self):
        return np.exp(-self.rate * self.maturity)

    @property
    def drift(self):
        return self.rate - self.dividend - self.vol**2 / 2

    @property
    def deviation(self):
        return self.vol * np.sqrt(self.maturity)

    def call_on_return(self, strike, time, sign=1):
        forward = np.exp((self.rate - self.dividend) * time)
        return black_price(forward, strike, self.vol**2 * time, sign)

    def european(self, strike, sign=1):
        return (
            self.discount * self.spot * self.call_on_return(strike / self.spot, self.maturity, sign)
        )

    def digital(self, strike, sign=1):
        lower = (np.log(self.spot / strike) + self.drift * self.maturity) / self.deviation
        return self.discount * norm.cdf(sign * lower)

    def geometric_asian(self, strike, times):
        variance = self.vol**2 * np.minimum.outer(times, times).mean()
        forward = self.spot * np.exp(self.drift * np.mean(times) + variance / 2)
        return self.discount * black_price(forward, strike, variance)

    def knock_out(self, strike, sign, barrier):
        """Integrate the payoff against the density that the reflection principle gives."""
        level, mean = np.log(barrier / self.spot), self.drift * self.maturity
        image = np.exp(2 * self.drift * level / self.vol**2)

        def integrand(x):
            density = norm.pdf(x, mean, self.deviation)
            density -= image * norm.pdf(x - 2 * level, mean, self.deviation)
            return max(sign * (self.spot * np.exp(x) - strike), 0) * density

        ends = sorted([level, -3 * np.sign(level)])
        kink = [np.log(strike / self.spot)]
        return self.discount * quad(integrand, *ends, points=kink, epsabs=1e-11)[0]

    def on_extreme(self, strike, sign):
        """A call on the maximum, or a put on the minimum, struck no nearer than the spot."""
        mean = sign * self.drift * self.maturity

        def integrand(x):
            reached = norm.sf(x, mean, self.deviation)
            reached += np.exp(2 * mean * x / self.deviation**2) * norm.sf(x, -mean, self.deviation)
            return self.spot * np.exp(sign * x) * reached

        return self.discount * quad(integrand, sign * np.log(strike / self.spot), 3)[0]

    def floating_call(self):
        carry = self.spot * (np.exp(-self.dividend * self.maturity) - self.discount)
        return self.on_extreme(self.spot, -1) + carry

    def forward_start(self, strike, start):
        forward = self.spot * np.exp((self.rate - self.dividend) * start)
        return self.discount * forward * self.call_on_return(strike, self.maturity - start)

    def cliquet(self, times, floor, cap):
        periods = np.diff(times, prepend=0)
        spreads = self.call_on_return(1 + floor, periods) - self.call_on_return(1 + cap, periods)
        return self.discount * np.sum(floor + spreads)

    def sampled_variance(self, times):
        squares = (self.drift * np.diff(times, prepend=0)) ** 2
        return self.discount * (self.vol**2 + squares.sum() / times[-1])
