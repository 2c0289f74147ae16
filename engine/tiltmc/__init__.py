"""Monte Carlo pricing of derivatives: name a trade and an accuracy, and get an honest interval."""

from tiltmc.accuracy import Accuracy
from tiltmc.curves import Curve
from tiltmc.errors import InvalidInput
from tiltmc.method import Method
from tiltmc.models.black_scholes import BlackScholes, Dividend
from tiltmc.models.cir import CIR
from tiltmc.models.heston import Heston
from tiltmc.models.lmm import LMM
from tiltmc.pricing import price
from tiltmc.products.asian import Asian
from tiltmc.products.autocallable import Autocallable
from tiltmc.products.barrier import Barrier
from tiltmc.products.basket import Basket, BasketBarrier
from tiltmc.products.butterfly import Butterfly
from tiltmc.products.cap import Cap
from tiltmc.products.digital import Digital
from tiltmc.products.european import European
from tiltmc.products.lookback import Lookback
from tiltmc.products.swaption import Swaption
from tiltmc.proposals.cross_entropy import CrossEntropy
from tiltmc.result import Result

__all__ = [
    "CIR",
    "LMM",
    "Accuracy",
    "Asian",
    "Autocallable",
    "Barrier",
    "Basket",
    "BasketBarrier",
    "BlackScholes",
    "Butterfly",
    "Cap",
    "CrossEntropy",
    "Curve",
    "Digital",
    "Dividend",
    "European",
    "Heston",
    "InvalidInput",
    "Lookback",
    "Method",
    "Result",
    "Swaption",
    "price",
]
