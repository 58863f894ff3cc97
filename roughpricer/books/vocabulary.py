"""What tables of trades call things. A new spelling is one more word here.

All words are in lower case, with everything but letters and digits taken out.
"""


def _by_spelling(spellings: dict[str, str]) -> dict[str, str]:
    return {word: meaning for meaning, words in spellings.items() for word in words.split()}


#: Each heading's role. The cells of all the "words" columns are read together, by `WORDS`.
HEADINGS = _by_spelling(
    {
        "id": "id tradeid trade tradeno tradenumber dealid deal ref reference traderef ticket",
        "words": """type tradetype product producttype instrument instrumenttype contract payoff
            contracttype kind callput putcall cp pc right optiontype cpflag style side buysell
            longshort direction updown knock inout knocktype barriertype average averagetype
            callorput putorcall assetclass assettype sectype securitytype""",
        "action": "action transaction transactiontype transcode activity",
        "quantity": """quantity qty position units size contracts lots notional nominal amount
            shares""",
        "cash_notional": "cashnotional notionalcash cashamount",
        "multiplier": "multiplier contractsize lotsize",
        "strike": "strike strikeprice k strikelevel exerciseprice initiallevel initialspot",
        "maturity": """maturity maturitydate expiry expirydate expiration expirationdate end enddate
            tenor t""",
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
            note notes description name tradedate index""",
    }
)

#: Headings that count only if no other column gives the size. The first gives way first.
SPARE_SIZES = ("amount", "shares")
#: Likewise for the type, except in a broker's export.
ASSET_CLASSES = ("assetclass", "assettype", "sectype", "securitytype")

#: Each word of a "words" column, as the term that it sets and its value.
WORDS = {
    word: tuple(meaning.split("="))
    for word, meaning in _by_spelling(
        {
            "type=european": "european vanilla euro",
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
            "type=american": "american",
            "type=stock": "stock stocks stk share shares equity etf spot underlying",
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
            "side=long": "long buy bought b bot bto btc",
            "side=short": "short sell sold s sld sto stc",
            "filler=": "and option options opt note to open close you",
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


#: What an export may say of a row, beside its type.
EXPORT_WORDS = ("trade", "margin", "common")
