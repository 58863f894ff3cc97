from .model.bergomi import RoughBergomi as RoughBergomi
from .model.curve import ForwardVariance as ForwardVariance
from .model.market import Market as Market
from .montecarlo.settings import MonteCarlo as MonteCarlo
from .pricing.paths import Paths as Paths
from .pricing.paths import simulate as simulate
from .pricing.results import Smile as Smile
from .pricing.results import Surface as Surface
from .pricing.smiles import smile as smile
from .pricing.smiles import surface as surface
from .schemes.choices import Exact as Exact
from .schemes.choices import Hybrid as Hybrid

__version__: str
from .calibration.fitting import calibrate as calibrate
from .calibration.result import Fit as Fit
from .calibration.result import load as load
from .quotes.reading import read_quotes as read_quotes
from .quotes.result import Quotes as Quotes
