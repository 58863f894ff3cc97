from .model.bergomi import RoughBergomi as RoughBergomi
from .model.curve import ForwardVariance as ForwardVariance
from .model.market import Market as Market
from .montecarlo.settings import MonteCarlo as MonteCarlo
from .model.paths import Paths as Paths
from . import bss as bss
from .contracts.terminal import European as European
from .contracts.terminal import Digital as Digital
from .contracts.asian import Asian as Asian
from .contracts.extremes import Barrier as Barrier
from .contracts.extremes import Lookback as Lookback
from .contracts.resets import ForwardStart as ForwardStart
from .contracts.resets import Cliquet as Cliquet
from .contracts.swaps import VarianceSwap as VarianceSwap
from .contracts.swaps import VolatilitySwap as VolatilitySwap
from .contracts.custom import Custom as Custom
from .pricing.prices import Price as Price
from .pricing.prices import price as price
from .pricing.sensitivities import Greeks as Greeks
from .pricing.sensitivities import greeks as greeks
from .pricing.vix import vix_smile as vix_smile
from .pricing.paths import simulate as simulate
from .pricing.results import Smile as Smile
from .pricing.results import Surface as Surface
from .pricing.smiles import smile as smile
from .pricing.smiles import surface as surface
from .schemes.choices import Exact as Exact
from .schemes.choices import Hybrid as Hybrid

from .calibration.fitting import calibrate as calibrate
from .calibration.result import Fit as Fit
from .calibration.result import load as load
from .quotes.reading import read_quotes as read_quotes
from .quotes.result import Quotes as Quotes

__version__: str
