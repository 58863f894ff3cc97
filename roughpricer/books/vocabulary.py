"""What tables of trades call things. A new spelling is one more word here.

All words are in lower case, with everything but letters and digits taken out.
"""


def _by_spelling(spellings: dict[str, str]) -> dict[str, str]:
    return {word: meaning for meaning, words in spellings.items() for word in words.split()}


#: Each heading's role. The type, the kind, the side and the other words are read by `WORDS`.
HEADINGS = _by_spelling(
    {
        "id": "id tradeid trade tradeno tradenumber dealid deal ref reference traderef ticket",
        "type": """type tradetype product producttype instrument instrumenttype contract payoff
            contracttype assetclass assettype sectype securitytype""",
        "kind": "kind callput putcall cp pc right optiontype cpflag callorput putorcall",
        "words": """style exercisestyle direction updown knock inout knocktype barriertype average
            averagetype""",
        "side": "side buysell longshort",
        "action": "action transaction transactiontype transcode activity activitytype bs",
        "quantity": """quantity qty position units size contracts lots notional nominal amount
            shares variancenotional filledqty filledquantity totalqty""",
        "long_quantity": "longquantity longqty",
        "short_quantity": "shortquantity shortqty",
        "vega_notional": "veganotional vegaamount",
        "cash_notional": "cashnotional notionalcash cashamount",
        "multiplier": "multiplier mult contractsize lotsize",
        "strike": "strike strikeprice k strikelevel exerciseprice initiallevel initialspot",
        "maturity": """maturity maturitydate expiry expirydate expiration expirationdate end enddate
            tenor t""",
        "status": "status orderstatus",
        "settlement": "settlement settlementtime ampm",
        "start": "start startdate effectivedate strikedate inception",
        "fixings": """fixings fixing fixingdates schedule frequency observations observationdates
            monitoring resets""",
        "exercises": "exercises exercisedates exercise",
        "barrier": "barrier barrierlevel",
        "local_floor": "localfloor",
        "local_cap": "localcap",
        "global_floor": "globalfloor",
        "global_cap": "globalcap",
        "days_per_year": "daysperyear annualisation annualization",
        "call_levels": "calllevels calllevel autocalllevel autocalllevels autocallbarrier",
        "coupon": "coupon coupons",
        "coupon_levels": "couponlevels couponlevel couponbarrier",
        "memory": "memory memorycoupon",
        "knock_in": "knockin knockinlevel knockinbarrier ki kibarrier",
        "knock_in_fixings": "knockinfixings",
        "underlying": "underlying underlier ticker symbol underlyingsymbol root symbolcusip",
        "label": """book desk portfolio strategy trader counterparty client account comment comments
            note notes description name tradedate index label view rating theme
            holdingperiod""",
    }
)

#: The roles that say how much is held.
SIZES = ("quantity", "long_quantity", "short_quantity", "cash_notional", "vega_notional")
#: Headings of a size that counts listed contracts, and not units.
IN_CONTRACTS = ("contracts", "lots")
#: Headings under which an unknown word may be a side. Under "instrument", say, it is a name.
MAY_HOLD_SIDES = ("type", "tradetype", "direction")
#: The labels that a broker writes. The others are the user's.
DESCRIPTIONS = ("description",)
#: Headings that count only if no other column gives the size. The first gives way first.
SPARE_SIZES = ("amount", "totalqty", "shares")
#: Headings that count only if no other column of words does; but always in a broker's export.
ASSET_CLASSES = ("assetclass", "assettype", "sectype", "securitytype")

#: Each word of a "words" column, as the term that it sets and its value.
WORDS = {
    word: tuple(meaning.split("="))
    for word, meaning in _by_spelling(
        {
            "style=european": "european euro e",
            "style=american": "american a",
            "option=vanilla": "vanilla",
            "option=any": "option options opt optn stockoption",
            "type=digital": "digital binary",
            "type=asian": "asian",
            "type=barrier": "barrier",
            "type=lookback": "lookback",
            "type=forward-start": "forwardstart forwardstarting fwdstart",
            "type=cliquet": "cliquet ratchet",
            "type=variance-swap": "varianceswap varswap",
            "type=volatility-swap": "volatilityswap volswap",
            "type=autocallable": "autocallable autocall",
            "type=bermudan": "bermudan bermuda",
            "type=stock": "stock stocks stk eq share shares equity etf spot underlying",
            "type=forward": "forward fwd",
            "type=future": "future futures fut",
            "type=vix-future": "vixfuture vixfutures",
            "type=vix-option": "vix",
            "type=cash": "cash",
            "kind=call": "call calls c",
            "kind=put": "put puts p",
            "direction=up": "up",
            "direction=down": "down",
            "knock=in": "in knockin ki",
            "knock=out": "out knockout ko",
            "average=arithmetic": "arithmetic",
            "average=geometric": "geometric",
            "side=long": """long buy bought purchase l b bot bto btc buyclose buytoopen buytoclose
                closingpurchase kauf achat""",
            "side=short": """short sell sold sale s sld sto stc sellclose selltoopen selltoclose
                selllong closingsale verkauf vente""",
            # "Close" alone is no filler, as "Close Long" is a sale.
            "filler=": """and note to open opening toclose tocover you trade market limit margin
                common index listed derivative derivatives exchtrade""",
        }
    ).items()
}

#: Headings of a quantity that may as well mean an amount of money.
NOTIONALS = ("notional", "nominal")
#: Other names of an underlying.
UNDERLYINGS = _by_spelling({"SPX": "GSPC SP500 S&P500 S&P", "SX5E": "STOXX50E ESTX50"})

FREQUENCIES = _by_spelling(
    {
        "daily": "daily",
        "weekly": "weekly",
        "monthly": "monthly",
        "quarterly": "quarterly",
        "yearly": "yearly annual annually",
    }
)
TRUTHS = _by_spelling({"yes": "yes y true t 1 x ja wahr", "no": "no n false f 0 nein falsch"})

#: Each level of detail that an export may list a position at. A smaller one sums up the others.
DEPTHS = {"summary": 0, "symbolsummary": 0, "total": 0, "subtotal": 0, "order": 1}
DEPTHS |= dict.fromkeys(("trade", "execution", "detail", "lot", "taxlot", "closedlot"), 2)
#: The statuses of an order that was traded.
FILLED = ("filled", "executed")
#: The statuses of an export's row that may not be held.
NOT_HELD = ("working", "pending", "queued", "submitted", "failed", "closed", "partiallyfilled")
#: Headings of a position's worth, which is negative if it is short.
WORTHS = ("marketvalue", "mktvalue", "mktval", "markvalue", "positionvalue", "currentvalue")
#: What a row of cash may have for a ticker.
CURRENCIES = ("cash", "usd", "eur", "gbp", "chf", "jpy", "cad", "aud", "hkd")
#: Patterns for a trade that was undone, and for an option that has left the account.
CANCELLATIONS = r"cancel\w*|cxl|bust(?:ed)?|rejected|void(?:ed)?|reversed"
REMOVALS = (
    r"removal|receive deliver|oasgn|oexcs|oexp|assign(?:ed|ment)|expir(?:ed|ation)(?! date|:| \d)|"
    r"(?<!american )(?<!european )exercised?(?! price| style)"
)
