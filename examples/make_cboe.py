"""Write synthetic_cboe.csv: the made-up chain, in the layout of Cboe's delayed quotes.

That has title lines, and then a call and a put side by side in each row. Run this from the
project's root, after make_chain.py.
"""

from pathlib import Path

import pandas as pd

SIDE = "Last Sale,Net,Bid,Ask,Volume,IV,Delta,Gamma,Open Interest"

chain = pd.read_csv("examples/synthetic_chain.csv", skiprows=1, parse_dates=["expiry"])
lines = [
    "SYNTHETIC quotes made by roughpricer from a mixture of two models: not market data",
    "Made-up Index,Last: 5000.00,Change: 4.27",
    '"Date: January 16, 2026, 5:15 PM EST",Bid: 4999.5,Ask: 5000.5,Size: 1*1,Volume: 0',
    f"Expiration Date,Calls,{SIDE},Strike,Puts,{SIDE}",
]
for (expiry, strike), pair in chain.groupby(["expiry", "strike"]):
    call, put = (
        f"ZED{expiry:%y%m%d}{quote.type[0].upper()}{1000 * strike:08d},"
        f"0,0,{quote.bid:g},{quote.ask:g},0,0,0,0,0"
        for quote in pair.sort_values("type").itertuples()
    )
    lines.append(f"{expiry:%a %b %d %Y},{call},{strike:.2f},{put}")
Path("examples/synthetic_cboe.csv").write_text("\n".join(lines) + "\n")
