import numpy as np
import pandas as pd
import pytest

import roughpricer as rp
from tests.quotes.chains import assert_true_market, chain


def test_each_drop_is_counted_by_reason():
    table = chain()
    table.loc[9, "bid"] = 0
    table.loc[10, "bid"] = table.loc[10, "ask"] + 1
    table.loc[27, ["bid", "ask"]] *= 1.5
    table = pd.concat([table, table[:3].assign(expiry="2026-01-02"), table[5:6]])
    quotes = rp.read_quotes(table)
    expected = {"zero bid": 1, "crossed": 1, "arbitrage": 1, "expired": 3, "repeated": 1}
    assert quotes.dropped == expected | {"in the money": 20}
    assert "1 crossed" in str(quotes)
    assert_true_market(quotes, count=17)


def test_stale_quotes_in_the_money_do_not_move_the_forward():
    table = chain()
    table.loc[[1, 4, 38], ["bid", "ask"]] += 25
    assert_true_market(rp.read_quotes(table))


@pytest.mark.slow
def test_american_options_are_known_by_label_or_suspected_by_prices():
    assert "taken out" in " ".join(rp.read_quotes(chain().assign(style="American")).assumptions)
    table = chain(strikes=np.arange(3200, 5200, 100))
    premium = 0.04 * np.maximum(table["strike"] - 4100, 0) * (table["type"] == "P")
    with pytest.warns(UserWarning, match="American"):
        rp.read_quotes(table.assign(bid=table["bid"] + premium, ask=table["ask"] + premium))


def test_no_rates_at_all_warns():
    with pytest.warns(UserWarning, match="each forward is the spot"):
        rp.read_quotes(chain().query("type == 'P'"), spot=4000)
