"""Monte Carlo pricing of derivatives: name a trade and an accuracy, and get an honest interval."""

from tiltmc.accuracy import Accuracy
from tiltmc.curves import Curve
from tiltmc.errors import InvalidInput
from tiltmc.method import Method
from tiltmc.models.black_scholes import BlackScholes, Dividend
from tiltmc.models.cir import CIR
from tiltmc.models.heston import Heston
from tiltmc.models.lmm import LMM
from tiltmc.models.local_vol import CEV, LocalVol, Surface
from tiltmc.pricing import price
from tiltmc.products.asian import Asian
from tiltmc.products.autocallable import Autocallable
from tiltmc.products.barrier import Barrier
from tiltmc.products.basket import Basket, BasketBarrier
from tiltmc.products.bermudan import Bermudan
from tiltmc.products.butterfly import Butterfly
from tiltmc.products.cap import Cap
from tiltmc.products.digital import Digital
from tiltmc.products.european import European
from tiltmc.products.formula import Formula
from tiltmc.products.lookback import Lookback
from tiltmc.products.swaption import Swaption
from tiltmc.proposals.aisde import AISDE
from tiltmc.proposals.cross_entropy import CrossEntropy
from tiltmc.proposals.exponential import Exponential
from tiltmc.proposals.ghs import GHS
from tiltmc.proposals.lsis import LSIS
from tiltmc.proposals.npis import NPIS
from tiltmc.proposals.robbins_monro import RobbinsMonro
from tiltmc.proposals.shift import Shift
from tiltmc.proposals.su_fu import SuFu
from tiltmc.result import Result
from tiltmc.risk.measuring import measure_risk
from tiltmc.risk.result import RiskResult

__all__ = [
    "AISDE",
    "CEV",
    "CIR",
    "GHS",
    "LMM",
    "LSIS",
    "NPIS",
    "Accuracy",
    "Asian",
    "Autocallable",
    "Barrier",
    "Basket",
    "BasketBarrier",
    "Bermudan",
    "BlackScholes",
    "Butterfly",
    "Cap",
    "CrossEntropy",
    "Curve",
    "Digital",
    "Dividend",
    "European",
    "Exponential",
    "Formula",
    "Heston",
    "InvalidInput",
    "LocalVol",
    "Lookback",
    "Method",
    "Result",
    "RiskResult",
    "RobbinsMonro",
    "Shift",
    "SuFu",
    "Surface",
    "Swaption",
    "measure_risk",
    "price",
]
