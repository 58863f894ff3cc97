"""All that is known of vendors' files, as data. A new heading or symbol is one line here."""

from typing import NamedTuple

#: Each role's headings, without case, spaces or punctuation. Earlier ones are preferred.
HEADINGS = {
    "strike": "strike strikeprice strikes k exerciseprice strikepx strk basispreis strkpric "
    "strikepr optstrikepx",
    "moneyness": "moneyness relativestrike strikepct",
    "log_strike": "logstrike logmoneyness",
    "delta": "delta",
    "traded": "lasttradedate lastdaytraded lasttradetime lasttraded cfdate",
    "expiry": "expirydatetime expirationdatetime expirydate expirationdate expiredate expdate "
    "exdate maturitydate expiry expiration expires exp expirationtimestamp expireunix maturity "
    "expiries maturities lasttradedateorcontractmonth verfall xprydt expirydt optexpiredt "
    "expirationts",
    "years": "texp years yearfraction yearfrac yearstoexpiry yearstomaturity",
    "days": "dte days daystoexpiry daystoexpiration daystomaturity daystoexp calendardays "
    "optdaysexpire",
    "term": "timetomaturity timetoexpiry timetoexpiration ttm tte tau t tenor term",
    "date": "quotedatetime quotedate tradedate valuationdate pricingdate datadate asofdate asof "
    "snapshottime date datetime timestamp quotetime quotereadtime quoteunixtime datum "
    "traddt bizdt actdate regularmarkettime creationtimestamp snapshot snapshotdate pxdt",
    "kind": "optiontype opttype cpflag callput putcall callorput putorcall cp pc right iscall "
    "contracttype kind type optionright flag typ optntp optiontyp optputcall side list",
    "symbol": "contractsymbol optionsymbol instrumentname contractname occsymbol optionticker "
    "optionroot fininstrmnm securitydes symbol contract instrument option ticker security name "
    "description",
    "underlying": "root underlyingsymbol underlyingticker underlyingname underlying asset secid "
    "actsymbol basecurrency tckrsymb optundlticker uscode",
    "spot": "spot spotprice indexprice underlyinglast underlyingclose stockprice stkpx indexlevel "
    "activeunderlyingprice underlyingspot s s0 regularmarketprice currentprice "
    "undrlygpric optundlpx underlyingvalue priceofunderlying estimateddeliveryprice indexspot",
    "underlying_price": "underlyingprice undprice",
    "forward": "forward fwd forwardprice fwdprice impliedforward impfwd implfwd futuresprice "
    "futureprice future futures forwards f",
    "discount": "discount discountfactor df",
    "rate": "rate riskfreerate interestrate riskfree r zerorate",
    "dividend": "dividendyield divyield dividend q implyld impliedyield yieldrate",
    "settlement": "amsettlement settlementtype settlementtime settlement ampm",
    "style": "exercisestyle exercisetype style exercise optexertyp",
    "bid": "bid bidprice bestbid bestbidprice bidpx pxbid bideod bid1545 closebid geld bidpric",
    "ask": "ask askprice offer bestoffer bestask bestaskprice offerprice askpx pxask askeod "
    "ask1545 closeask brief",
    "price": "mid midprice midpoint pxmid mark markprice price optionprice premium marketprice "
    "settle settlementprice settleprice sttlmpric settlepr pxsettle",
    "last": "last lastprice lastsale pxlast ltp close closeprice clspric lastpric latest",
    "bid_vol": "bidvol bidiv ivbid volbid bidimpliedvol bidimpliedvolatility bidvolatility ivb "
    "ivolbid",
    "ask_vol": "askvol askiv ivask volask askimpliedvol askimpliedvolatility askvolatility iva "
    "ivolask",
    "vol": "impliedvolatility impliedvol implvolatility implvol impvol iv ivol midiv ivmid midvol "
    "markiv ivm marketvol marketiv volatility sigma ivolmid optimpliedvolatilitymid ivollast",
    # Often short for volume, so it counts only where there are no prices.
    "vol_or_volume": "vol",
}
CALL_WORDS = ("c", "call", "calls", "ce", "call option", "1", "true")
PUT_WORDS = ("p", "put", "puts", "pe", "put option", "-1", "0", "false")
#: A row that starts with one of these sums up the others.
SUMMARY_ROWS = (
    r"(grand |sub)?totals?\b|sum\b|summe\b|average\b|avg\b|mean\b|median\b|min(imum)?$|"
    r"max(imum)?$|st\.? ?dev"
)
#: Ways that a title row gives the spot, as the first group. NUMBER stands for one.
SPOTS_IN_TITLES = (
    r"\b(?:last|spot|underlying|index level|close)(?: price| last)?\s*[:=]?\s*\$?(NUMBER)",
    r"^\S+ \([^()]+\) (NUMBER) [-+]?\d",  # Cboe's old download: name, last, change
)
#: With no quotes to invert, Yahoo's bisection stops at these vols, which are 0 and powers of 1/2.
PLACEHOLDER_VOLS = (0.0, *(0.5**power for power in range(10)))


class SymbolStyle(NamedTuple):
    """A pattern for an option's symbol, in upper case.

    Its groups are `root`, `strike`, `kind` and `day`. The kind is C or P, or else `month` is a
    letter: A to L for calls, and M to X for puts.
    """

    pattern: str
    day_format: str
    #: Whether a strike of eight digits is in thousandths.
    thousandths: bool = False
    #: Whether it is a crypto exchange's, which expires at 08:00 UTC.
    coin: bool = False


_ROOT = r"(?:O:)?[.^$/-]?(?P<root>[A-Z][A-Z0-9]{0,5}?)"
_STRIKE = r"(?P<strike>\d+(?:[.D]\d+)?)"
_KIND = "(?P<kind>[CP])"
_COIN = r"(?P<root>[A-Z]+)(?:[_-]USD[CT]?)?-"
_WORD = "(?P<kind>[CP])(?:ALL|UT)?"
_COIN_DAY = r"(?P<day>\d{1,2}[A-Z]{3}\d\d)"
_OLD_CBOE = rf"{_ROOT}(?P<day>\d{{4}})(?P<month>[A-X]){_STRIKE}(?:-[A-Z0-9]+)?"
SYMBOLS = {
    "OCC": SymbolStyle(
        rf"{_ROOT}[ _]*(?P<day>\d{{6}}){_KIND}{_STRIKE}", "%y%m%d", thousandths=True
    ),
    "Deribit": SymbolStyle(rf"{_COIN}{_COIN_DAY}-{_STRIKE}-{_KIND}", "%d%b%y", coin=True),
    "OKX": SymbolStyle(rf"{_COIN}(?P<day>\d{{6}})-{_STRIKE}-{_KIND}", "%y%m%d", coin=True),
    "Bloomberg": SymbolStyle(
        rf"{_ROOT} (?:[A-Z]{{2}} )?(?P<day>\d\d?/\d\d?/\d\d) {_KIND}{_STRIKE}(?: [A-Z]+)?",
        "%m/%d/%y",
    ),
    "TD Ameritrade": SymbolStyle(rf"{_ROOT}_(?P<day>\d{{4}}[2-9]\d){_KIND}{_STRIKE}", "%m%d%y"),
    "Schwab": SymbolStyle(
        rf"{_ROOT} (?P<day>\d\d?/\d\d?/\d{{4}}) \$?{_STRIKE} {_WORD}", "%m/%d/%Y"
    ),
    "Robinhood": SymbolStyle(
        rf"{_ROOT} (?P<day>\d\d?/\d\d?/\d{{4}}) {_WORD} \$?{_STRIKE}", "%m/%d/%Y"
    ),
    "Interactive Brokers": SymbolStyle(rf"{_ROOT} {_COIN_DAY} {_STRIKE} {_WORD}", "%d%b%y"),
    "Fidelity": SymbolStyle(
        rf"{_WORD} \({_ROOT}\) .*?(?P<day>[A-Z]{{3}} \d\d? \d\d) \${_STRIKE}(?: .*)?", "%b %d %y"
    ),
    "E*Trade": SymbolStyle(
        rf"{_ROOT} (?P<day>[A-Z]{{3}} \d\d? '\d\d) \$?{_STRIKE} {_WORD}", "%b %d '%y"
    ),
    "thinkorswim": SymbolStyle(
        rf"{_ROOT} (?P<day>\d\d? [A-Z]{{3}} \d\d) {_STRIKE} {_WORD}", "%d %b %y"
    ),
    "Vanguard": SymbolStyle(rf"{_ROOT} (?P<day>\d{{6}}) {_KIND} {_STRIKE}", "%y%m%d"),
    "Barchart": SymbolStyle(rf"{_ROOT}\|(?P<day>\d{{8}})\|{_STRIKE}W?{_KIND}", "%Y%m%d"),
    "old Cboe": SymbolStyle(rf"(?:[^()]*\()?{_OLD_CBOE}\)?", "%y%d"),
}
#: A crypto exchange's future, which is its options' forward, or its perpetual swap.
COIN_FUTURE = rf"{_COIN}(?:{_COIN_DAY}|PERPETUAL)"
#: Cboe's cash-settled indices: each root's index, and when in the day it settles.
INDEX_ROOTS = {
    **{root: (root, "AM") for root in ("SPX", "NDX", "RUT", "DJX", "VIX")},
    **{
        root: (root[:3], "PM")
        for root in ("SPXW", "SPXQ", "SPXPM", "NDXP", "RUTW", "XSP", "XND", "XEO")
    },
    "VIXW": ("VIX", "AM"),
}


#: A heading that is not listed is read by its words, of which these are ignored.
IDLE_WORDS = "m opt option options contract local the of quote data eod best current mkt market"
IDLE_WORDS += " cf rt wind"  # Refinitiv's and Wind's prefixes
#: Each role: a pattern that one of a heading's words must match, and one that all others must.
HEADING_PARTS = {
    "days": ("dte|days", "to|until|till|exp.*|mat.*|left|remaining|calendar|cal"),
    "expiry": (
        "expir.*|exp|expy|expdt|xpry|matur.*|mat",
        "date|dt|day|time|ts|datetime|actual|real",
    ),
    "strike": ("strike|strk", "price|px|prc|pr|level|lvl|value"),
    "spot": (
        "stock|stk|underl.*|und|undl|spot|spx|vix|share",
        "price|px|prc|close|last|level|mid|index",
    ),
    "last": ("last|close", "trade|traded|sale|price|px|prc"),
    "traded": ("last", "trade|traded|time|date|dt|timestamp|datetime"),
    "price": ("mid|mean|mark|settle.*", "price|px|prc"),
    "bid": ("bid", "price|px|prc|close|closing|last|1"),
    "ask": ("ask|offer", "price|px|prc|close|closing|last|1"),
    "vol": ("iv|impl.*|imp", "vol.*|mid|pct"),
}
#: Call and put in other languages.
FOREIGN_CALLS = "kaufoption achat compra acquisto kupna колл 认购 認購 看涨 买权 買權 コール 콜"
FOREIGN_PUTS = (
    "verkaufsoption vente venta venda vendita sprzedaży пут 认沽 認沽 看跌 卖权 賣權 プット 풋"
)


#: Files in these code pages are decoded as Western ones, so their words are looked up that way too.
CODE_PAGES = ("gbk", "big5", "cp932", "cp949", "cp1251")

#: The numbers that vendors put in a column of quotes where there is no quote.
NO_QUOTE = (-1, -2, -99.99, -100, -999, -9999)
#: The vols, as decimals or in percent, at which vendors' solvers give up.
VOL_CAPS = (3, 4, 5, 9.99, 10, 300, 500, 999, 1_000)
