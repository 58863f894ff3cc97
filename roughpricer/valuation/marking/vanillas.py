"""Europeans, digitals and quoted Americans, read from the marked surface.

A bump of the market moves the strike along the smile. One of the model adds the change in the
model's own vol at that moneyness, which holds the gap between the two.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr

from roughpricer._arrays import Flags, Floats
from roughpricer.contracts.base import sign_of
from roughpricer.contracts.terminal import Digital, QuotedAmerican, Terminal
from roughpricer.marks.surface import Marks
from roughpricer.model import black
from roughpricer.model.dividends import Dividends
from roughpricer.model.early_exercise import AmericanTerms, exercise_premiums
from roughpricer.model.market import Market
from roughpricer.valuation.estimands import Bump, Estimand, bumps_by_piece
from roughpricer.valuation.greek_estimands import CENTRAL
from roughpricer.valuation.hedge import Hedge
from roughpricer.valuation.marking.model_smiles import ModelSmiles, estimated, no_scatter
from roughpricer.valuation.sums import Estimated

#: In total vols, this is the spot's bump, and half the width of the call spread that stands for a
#: digital. It is also the relative bump of a vol. Nothing here has noise for it to magnify.
_BUMP = 0.05


def _rows(estimand: Estimand, total_vol: float) -> list[list[Bump]]:
    """Return the bumps of each row of an estimand, with differences in place of derivatives."""
    contract = estimand.contract
    if estimand.by_bucket:
        return bumps_by_piece(estimand)
    bumps = [bump for bump in estimand.weighted_bumps if not bump.order]
    for weight, model, market, order in (bump for bump in estimand.bumps if bump.order):
        # The surface has two smooth derivatives, so a digital's gamma needs a wide bump.
        width = 4 if isinstance(contract, Digital) and order == 2 else 1
        size = _BUMP * total_vol * market.spot * width
        bumps += [
            Bump(
                weight * share / size**order, model, replace(market, spot=market.spot + step * size)
            )
            for step, share in CENTRAL[order - 1].items()
        ]
    return [bumps]


def _legs(
    log_strikes: Floats, signs: Floats, digital: Flags, total_vol: float
) -> tuple[Floats, Floats]:
    """Return the log-strikes and the amounts of two vanillas that stand for each contract.

    A digital is a tight call or put spread. A European is itself, and none of the second.
    """
    logs = log_strikes[:, None] + np.outer(digital, [-_BUMP * total_vol, _BUMP * total_vol])
    widths = np.where(digital, np.diff(np.exp(logs))[:, 0], 1)
    return logs, np.where(digital[:, None], np.outer(signs / widths, [1, -1]), [1, 0])


def _total_vol(marks: Marks, maturity: float) -> float:
    return min(float(marks.read(maturity, np.zeros(1)).vols[0]) * math.sqrt(maturity), 1.0)


def _premiums(cases: Sequence[tuple[Any, Bump]], vols: Floats) -> Floats:
    """Return what early exercise adds to each contract under its bump, at its marked vol."""
    premiums = np.zeros(len(cases))
    by_moment = defaultdict(list)
    for at, (contract, bump) in enumerate(cases):
        if isinstance(contract, QuotedAmerican):
            by_moment[bump.market.elapsed].append(at)
    for elapsed, members in by_moment.items():
        maturity = cases[members[0]][0].maturity
        markets = [cases[at][1].market for at in members]
        curves = {
            each: (each.forwards(maturity), each.discounts(maturity), each.start)
            for each in set(markets)
        }
        forwards, discounts, spots = np.array([curves[market] for market in markets]).T
        strikes = [cases[at][0].strike for at in members]
        signs = [sign_of(cases[at][0].kind) for at in members]
        terms = maturity - elapsed, strikes, signs, forwards, discounts, vols[members], spots
        times, amounts = markets[0].dividends
        dividends = Dividends(times - elapsed, amounts)
        premiums[members] = exercise_premiums(AmericanTerms(*terms), dividends)
    return premiums


class EarlyExercise(NamedTuple):
    """What early exercise adds to a marked European, and the ratio of their vegas."""

    premium: float = 0.0
    vega_share: float = 1.0


def early_exercises(marks: Marks, contracts: Sequence[Any], base: Bump) -> dict[Any, EarlyExercise]:
    """Return the `EarlyExercise` of each quoted American among contracts of one maturity."""
    if not (americans := [one for one in contracts if isinstance(one, QuotedAmerican)]):
        return {}
    maturity = americans[0].maturity
    forward = base.market.forwards(maturity)
    discount = base.market.discounts(maturity)
    logs = np.log([contract.strike for contract in americans] / forward)
    vols = np.outer([1, 1 - _BUMP, 1 + _BUMP], marks.read(maturity, logs).vols)
    cases = [(contract, base) for contract in americans]
    premiums, lower, higher = _premiums(3 * cases, vols.ravel()).reshape(vols.shape)
    _, below, above = forward * discount * black.otm_prices(logs, vols, maturity)
    shares = np.clip(1 + (higher - lower) / np.maximum(above - below, 1e-300), 0, 2)
    return dict(zip(americans, map(EarlyExercise, premiums.tolist(), shares.tolist()), strict=True))


def marked_vanillas(
    marks: Marks, smiles: ModelSmiles, estimands: Sequence[Estimand]
) -> Iterator[Estimated]:
    """Yield the marked estimate of each estimand. All are on vanillas of one maturity."""
    maturity = estimands[0].contract.maturity
    base = smiles.base
    total_vol = _total_vol(marks, maturity)
    by_estimand = [_rows(estimand, total_vol) for estimand in estimands]
    all_rows: list[tuple[Any, list[Bump]]] = [
        (each.contract, row)
        for each, rows in zip(estimands, by_estimand, strict=True)
        for row in rows
    ]
    entries = [(at, contract, bump) for at, (contract, row) in enumerate(all_rows) for bump in row]
    curves = cache(
        lambda market: (float(market.forwards(maturity)), float(market.discounts(maturity)))
    )
    row_numbers, contracts, bumps = zip(*entries, strict=True)
    rows = np.array(row_numbers)
    strikes = np.array([contract.strike for contract in contracts])
    signs = np.array([sign_of(contract.kind) for contract in contracts])
    digital = np.array([isinstance(contract, Digital) for contract in contracts])
    weights = np.array([bump.weight for bump in bumps])
    forwards, discounts = np.array([curves(bump.market) for bump in bumps]).T
    logs = np.log(strikes / forwards)
    scales = weights * discounts * np.where(digital, 1, forwards)
    prices, scores, marked_vols = marks.read(maturity, logs)
    values = np.where(
        digital, ndtr(-signs * scores), prices + np.maximum(-signs * np.expm1(logs), 0)
    )

    # A bump of the model moves each marked vol by as much as it moves the model's own.
    by_model = defaultdict(list)
    for at, bump in enumerate(bumps):
        if bump.model is not base:
            by_model[bump.model.key].append(at)
    models = [bumps[members[0]].model for members in by_model.values()]
    scatter = no_scatter(len(all_rows))
    smiles.prepare(models, [maturity] * bool(models))
    for model, members in zip(models, by_model.values(), strict=True):
        legs, amounts = (
            part.ravel()
            for part in _legs(logs[members], signs[members], digital[members], total_vol)
        )
        before, after = (smiles.at(each, maturity, legs) for each in (base, model))
        unbumped = marks.read(maturity, legs)
        left = maturity - model.elapsed
        vols = np.maximum(unbumped.vols + after.vols - before.vols, unbumped.vols / 10)
        marked_vols[members] = vols[::2]
        unbumped_prices = black.otm_prices(legs, unbumped.vols, maturity)
        changes = black.otm_prices(legs, vols, left) - unbumped_prices
        values[members] += (amounts * changes).reshape(-1, 2).sum(axis=1)
        slopes = np.repeat(scales[members], 2) * amounts * black.vegas(legs, vols, left)
        np.add.at(
            scatter,
            np.repeat(rows[members], 2),
            slopes[:, None, None] * (after.scatter - before.scatter),
        )

    premiums = _premiums([entry[1:] for entry in entries], marked_vols)
    totals = np.bincount(rows, scales * values + weights * premiums, len(all_rows)).astype(float)
    ends = np.cumsum([0, *map(len, by_estimand)])
    for part in map(slice, ends, ends[1:]):
        yield (
            estimated(totals[part], scatter[part], smiles.run)
            if scatter[part].any()
            else Estimated.exact(totals[part], np.zeros(0))
        )


def vanilla_hedge(marks: Marks, contract: Terminal, market: Market, units: float = 1.0) -> Hedge:
    """Return a vanilla's hedge: `units` of the European itself, or a digital's call spread."""
    maturity = contract.maturity
    forward = float(market.forward(contract.maturity))
    digital = isinstance(contract, Digital)
    sign = sign_of(contract.kind)
    (logs,), (amounts,) = _legs(
        np.log([contract.strike / forward]),
        np.array([sign]),
        np.array([digital]),
        _total_vol(marks, maturity),
    )
    return Hedge.of(
        marks,
        market,
        np.full(2, maturity),
        logs,
        np.full(2, sign),
        units * amounts / (forward if digital else 1),
    )
