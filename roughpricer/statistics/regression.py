"""Regression control variates: payoffs' means and their covariances, from sums of products.

For controls X of known mean 0, E[Y] is estimated by ``mean(Y) - b @ mean(X)``, with b the slopes of
Y on X by least squares (Glasserman, "Monte Carlo Methods in Financial Engineering", 2004).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from roughpricer import _checks as check
from roughpricer._arrays import Flags, Floats
from roughpricer.numerics.sobol import SCRAMBLINGS
from roughpricer.statistics.moments import Moments

#: With fewer samples for each control, fitting them costs more than it gains.
_SAMPLES_PER_CONTROL = 15
#: Controls are of order 1. They coincide or vanish at rho = 0 and eta = 0. A ridge deals with that
#: as dropping small singular values would, but keeps prices smooth in the parameters.
_RELATIVE_RIDGE, _ABSOLUTE_RIDGE = 1e-8, 1e-10
#: The averaged scheme may sum its products in float32, and the ridge must outweigh that rounding.
_FLOAT32_RIDGE = 1e-6
#: A control whose sample mean is this many standard errors from 0 has a tail that the sample has
#: not seen. It is faded out.
_MISS = 5.0
#: A control that varies less than this is a constant, and misses its mean only by rounding.
_CONSTANT = 1e-6
# The next four serve `with_unseen_error`. They were set on runs of 16,384 paths in the box of
# benchmarks/schemes.py, where without it 8% of the vols missed a far larger run by three errors.
#: A tail is heavy once the standard deviation of log v is this near to the sample's largest normal.
_TAIL_MARGIN = 2.3
#: A tail is also heavy once a control misses its mean by this many standard errors of independent
#: samples, as Sobol points usually do far better.
_SUSPECT_MISS = 3.0
#: An option's price is in doubt by what this many of the paths that carry it contribute.
_PATHS_IN_DOUBT = 1.3
#: The most that is added, in standard errors, so a payoff that its controls replicate stays exact.
_MOST_UNSEEN = 8.0


@dataclass(frozen=True, eq=False)
class Estimate:
    """Means of payoffs, in groups (a strike, a contract) whose members are to be combined."""

    means: Floats  # (groups, members)
    covariances: Floats  # of the means: (groups, members, members)
    support: Floats  # the effective sample size, sum(y)**2 / sum(y**2): (groups, members)
    samples: int
    #: The means of each scrambling alone: (groups, members, scramblings). They give the error of a
    #: sum of estimates that share their random numbers.
    replicates: Floats | None = None
    #: What the control variates took from those means: (groups, members).
    shifts: Floats | None = None
    #: The furthest that a control missed its known mean, in standard errors of independent samples.
    control_misses: Floats | None = None

    def __getitem__(self, groups: slice | Flags) -> "Estimate":
        return Estimate(
            self.means[groups], self.covariances[groups], self.support[groups], self.samples
        )

    def errors(self, weights: Floats) -> Floats:
        """Return each group's standard error for a weighted sum of its members."""
        weights = np.broadcast_to(weights, self.means.shape)
        variances = np.einsum("gi,gij,gj->g", weights, self.covariances, weights)
        return np.asarray(np.sqrt(np.maximum(variances, 0)))


def regress_samples(moments: Moments) -> list[Estimate]:
    """Estimate the payoffs of each row of `moments`, with errors from independent samples."""
    return list(map(_regress, moments.products, moments.squares))


def _regress(products: Floats, squares: Floats) -> Estimate:
    """Estimate each payoff's mean, given that the controls' means are 0."""
    count = products[0, 0]
    controls = products.shape[1] - 1
    members = squares.shape[1]
    xx, yx = np.split(products / count, [controls + 1])
    yx = yx.reshape(-1, members, controls + 1)
    first, second = np.indices((members, members))
    yy = (squares[controls + 1 :] / count).reshape(-1, members, members)
    yy = yy[:, np.minimum(first, second), np.abs(first - second)]

    means = yx[..., 0]
    support = count * means**2 / np.maximum(np.einsum("gii->gi", yy), 1e-300)
    residual = yy - means[:, :, None] * means[:, None, :]
    used = controls if count >= _SAMPLES_PER_CONTROL * controls else 0
    leverage = 0.0
    if used and np.isfinite(xx).all():
        misses = xx[0, 1:]
        control_cov = xx[1:, 1:] - np.outer(misses, misses)
        cross_cov = yx[..., 1:] - means[..., None] * misses
        inverse = np.linalg.inv(control_cov + np.diag(_ridge(np.diag(control_cov), misses, count)))
        slopes = cross_cov @ inverse
        means = means - slopes @ misses
        explained = slopes @ cross_cov.transpose(0, 2, 1)
        residual += slopes @ control_cov @ slopes.transpose(0, 2, 1)
        residual -= explained + explained.transpose(0, 2, 1)
        leverage = float(misses @ inverse @ control_cov @ inverse @ misses)
    dof = count - 1 - used
    # The regression's leverage at the controls' known means adds the error of the fitted slopes.
    covariances = residual * (1 + leverage) / dof if dof else np.full_like(yy, np.nan)
    return Estimate(means, covariances, support, round(count))


def regress_scramblings(moments: Moments, members: int) -> list[Estimate]:
    """Estimate the payoffs of each row of `moments`, with errors from independent scramblings.

    The slopes come from all samples together. Sobol points are not independent, so the samples' own
    variance would overstate the error.
    """
    count = moments.squares[0, 0, 0]
    regressors = moments.products.shape[-1]
    by_scrambling = moments.by_scrambling / np.maximum(moments.by_scrambling[:, :1], 1)
    means = by_scrambling.mean(axis=-1)
    payoffs = by_scrambling[:, regressors:]
    support = count**2 * means**2 / np.maximum(moments.squares[..., 0], 1e-300)
    shifts = np.zeros(payoffs.shape[:2])
    worst = np.zeros(len(payoffs))
    if regressors > 1 and count >= _SAMPLES_PER_CONTROL * regressors:
        misses = means[:, None, 1:regressors]
        covariances = moments.products[:, 1:, 1:] / count - means[:, 1:, None] * misses
        control_cov, cross_cov = np.split(covariances, [regressors - 1], axis=1)
        variances = np.einsum("sii->si", control_cov)
        ridge = _ridge(variances, misses[:, 0], count, _FLOAT32_RIDGE)
        worst = np.sqrt(count * misses[:, 0] ** 2 / np.maximum(variances, _CONSTANT)).max(axis=1)
        control_cov = control_cov + ridge[:, :, None] * np.eye(regressors - 1)
        control_cov[~np.isfinite(control_cov).all(axis=(1, 2))] = np.eye(regressors - 1)
        adjustments = cross_cov @ np.linalg.solve(control_cov, by_scrambling[:, 1:regressors])
        payoffs = payoffs - adjustments
        shifts = adjustments.mean(axis=-1)

    payoffs = payoffs.reshape(len(payoffs), -1, members, SCRAMBLINGS)
    support = support[:, regressors:].reshape(payoffs.shape[:-1])
    return [
        replace(
            scrambled_estimate(replicates, carrying, round(count)),
            shifts=shift.reshape(-1, members),
            control_misses=np.full(len(replicates), miss),
        )
        for replicates, carrying, shift, miss in zip(payoffs, support, shifts, worst, strict=True)
    ]


def scrambled_estimate(replicates: Floats, support: Floats, samples: int) -> Estimate:
    """Return the means of values that are known on each scrambling, with their covariances.

    This is randomised quasi-Monte Carlo (Owen, 1997). The R scramblings are independent, so the
    variance of their mean is their sample variance over R.
    """
    means = replicates.mean(axis=-1)
    centred = replicates - means[..., None]
    covariances = centred @ centred.mT / (SCRAMBLINGS * (SCRAMBLINGS - 1))
    return Estimate(means, covariances, support, samples, replicates)


def stacked(estimates: Sequence[Estimate]) -> Estimate:
    """Return the groups of several estimates from the same samples as one."""
    names = [name for name, value in vars(estimates[0]).items() if isinstance(value, np.ndarray)]
    joined: dict[str, Any] = {
        name: np.concatenate([getattr(part, name) for part in estimates]) for name in names
    }
    return replace(estimates[0], **joined)


def with_unseen_error(estimate: Estimate, std: float, *, of_options: bool) -> Estimate:
    """Add the error that the regression gives all scramblings alike, so their scatter hides it.

    The slopes are learnt on the sample, but a control's known mean also counts the paths that the
    sample lacks. That matters if the variance has a heavy tail, as its log has a large standard
    deviation `std`; if a control is seen to have a heavy tail; and for options that few paths
    carry. The harm is at most the regression's whole shift.
    """
    if estimate.shifts is None or estimate.control_misses is None:
        return estimate
    shifts = np.abs(estimate.shifts[:, 0])
    errors = np.sqrt(estimate.covariances[:, 0, 0])
    heaviness = max(std - _largest_normal(estimate.samples) + _TAIL_MARGIN, 0)
    doubts = shifts * np.fmax(heaviness, estimate.control_misses / _SUSPECT_MISS - 1)
    if of_options:
        one_path = np.abs(estimate.means[:, 0]) / np.maximum(estimate.support[:, 0], 1)
        doubts = np.hypot(doubts, np.maximum(_PATHS_IN_DOUBT * one_path - errors / 3, 0))
    shares = np.minimum(doubts, _MOST_UNSEEN * errors) / np.maximum(shifts, 1e-300)
    unseen = np.minimum(shares, 1)[:, None] * estimate.shifts
    return replace(estimate, covariances=estimate.covariances + unseen[:, None] * unseen[..., None])


def warn_if_tail_unseen(name: str, std: float, samples: int) -> None:
    """Warn of a lognormal payoff whose mean comes from paths that the sample hardly reaches.

    Those paths lie about `std` standard deviations out, where `std` is that of the payoff's log.
    """
    if std > max(_largest_normal(samples) - 1, 2):
        check.warn(
            f"{name} takes much of its value from paths too rare for {samples:,} samples, so it "
            "may be too low by more than its error; use more paths, or check eta"
        )


def _largest_normal(samples: int) -> float:
    """Return about how large the largest of so many standard normals is."""
    return float(np.sqrt(2 * np.log(samples)))


def _ridge(
    variances: Floats, misses: Floats, count: float, relative: float = _RELATIVE_RIDGE
) -> Floats:
    """Return each control's ridge penalty, which fades it out if it misses by over `_MISS`."""
    variances = np.maximum(variances, 0) + _ABSOLUTE_RIDGE
    excess = np.maximum(count * misses**2 / variances / _MISS**2 - 1, 0)
    return np.asarray(_ABSOLUTE_RIDGE + variances * (relative + excess**2))
