"""Market models."""

from typing import Annotated, Any, Literal

from pydantic import Field, TypeAdapter, ValidationInfo

from tiltmc_service.schemas.base import Schema
from tiltmc_service.schemas.fields import (
    ANY_CASE,
    PER_ASSET,
    PER_DATE,
    AssetNumbers,
    DateNumbers,
    Integer,
    Number,
    NumberPerAsset,
    Time,
    Times,
    at_most,
    by_kind,
    by_name,
    by_type,
    dispatching,
)


class Curve(Schema):
    """Zero rates or implied volatilities by time. Rate x time and total variance are linear between the times."""

    times: Times
    """Increasing times. The values stay flat beyond the ends."""
    values: DateNumbers
    """One decimal for each time."""


class Dividend(Schema):
    """A cash dividend. The spot drops by the amount, to no less than zero, before any fixing at that time."""

    time: Time
    """The ex-dividend time."""
    amount: Number
    """Cash per share, in the spot's currency."""


class CEV(Schema):
    """Constant elasticity of variance: dS = (r - q) S dt + sigma S^beta dW."""

    sigma: Number
    """The scale. The local volatility at a spot S is sigma S^(beta - 1)."""
    beta: Number
    """The elasticity; 1 is Black-Scholes."""


class Surface(Schema):
    """Implied volatilities, from which the local volatility is derived."""

    times: Times
    """Increasing expiries."""
    strikes: DateNumbers
    """Increasing strikes, in the spot's currency."""
    volatilities: Annotated[list[DateNumbers], *PER_DATE]
    """Decimals: a row for each time, with an entry for each strike."""


Term = Annotated[float | Curve, by_kind('a number, or {"times": [], "values": []}', number=Number, fields=Curve)]
TermPerAsset = Annotated[
    float | Curve | list[float | Curve],
    by_kind(
        "a number, a curve, or a list with one for each asset",
        number=Number,
        fields=Curve,
        array=Annotated[list[Term], *PER_ASSET],
    ),
]
Correlation = Annotated[
    float | list[list[float]],
    by_kind(
        "one number, or a matrix as a list of rows", number=Number, array=Annotated[list[AssetNumbers], *PER_ASSET]
    ),
]
Steps = Annotated[Integer, at_most("max_dimension")]

_Dividends = Annotated[list[Dividend], *PER_DATE]
_ONE_ASSET: TypeAdapter[Any] = TypeAdapter(_Dividends)
_EACH_ASSET: TypeAdapter[Any] = TypeAdapter(Annotated[list[_Dividends], *PER_ASSET])


def _dividends(value: Any, info: ValidationInfo) -> Any:
    nested = isinstance(value, list) and bool(value) and isinstance(value[0], list)
    return (_EACH_ASSET if nested else _ONE_ASSET).validate_python(value, context=info.context)


class Stepped(Schema):
    steps_per_year: Steps | None = None
    """Fixes the time grid, and the price is then that grid's. Without it the interval covers the time-step bias."""


class BlackScholes(Stepped):
    """Lognormal assets, one or several."""

    type: Literal["black_scholes"]
    spot: NumberPerAsset = Field(examples=[100])
    """Today's price, or a list with one for each asset."""
    volatility: TermPerAsset = Field(examples=[0.3])
    """A decimal per root year (0.3 is 30%) or a term structure of implied volatilities; one, or one for each asset."""
    rate: Term = Field(examples=[0.05])
    """The continuously compounded interest rate, as a decimal or a zero curve."""
    dividend_yield: TermPerAsset = 0.0
    """A continuously compounded decimal or a curve; one, or one for each asset."""
    dividends: Annotated[list[Dividend] | list[list[Dividend]], dispatching(_dividends)] | None = None
    """Cash dividends; with several assets, a list for each."""
    correlation: Correlation | None = None
    """Required with several assets: one number for every pair, or a matrix, which may be singular."""


class OneAsset(Stepped):
    spot: Number = Field(examples=[100])
    """Today's price."""
    rate: Term = Field(examples=[0.05])
    """The continuously compounded interest rate, as a decimal or a zero curve."""
    dividend_yield: Term = 0.0
    """A continuously compounded decimal, or a curve."""


class LocalVol(OneAsset):
    """One asset whose volatility depends on its level and on time. Give `cev` or `surface`."""

    type: Literal["local_vol"]
    cev: CEV | None = None
    """A power law."""
    surface: Surface | None = None
    """An implied volatility surface."""


class Heston(OneAsset):
    """One asset with stochastic variance: dv = kappa (theta - v) dt + sigma sqrt(v) dW."""

    type: Literal["heston"]
    v0: Number = Field(examples=[0.04])
    """Today's variance: 0.04 is a volatility of 20%."""
    kappa: Number = Field(examples=[1.5])
    """The speed of mean reversion, per year."""
    theta: Number = Field(examples=[0.04])
    """The long-run variance."""
    sigma: Number = Field(examples=[0.5])
    """The volatility of the variance."""
    rho: Number = Field(examples=[-0.7])
    """The correlation of the spot with its variance."""


class CIR(Stepped):
    """The Cox-Ingersoll-Ross short rate: dr = kappa (theta - r) dt + sigma sqrt(r) dW."""

    type: Literal["cir"]
    r0: Number = Field(examples=[0.04])
    """Today's short rate, as a decimal."""
    kappa: Number = Field(examples=[0.2])
    """The speed of mean reversion, per year."""
    theta: Number = Field(examples=[0.05])
    """The long-run rate, as a decimal."""
    sigma: Number = Field(examples=[0.08])
    """The volatility coefficient."""
    scheme: Annotated[Literal["qe", "euler"], ANY_CASE] = "qe"
    """`qe` is accurate even where the rate can reach zero; `euler` discounts by each step's opening rate."""


class LMM(Schema):
    """The LIBOR market model, under the spot measure."""

    type: Literal["lmm"]
    tenor: Number = Field(examples=[0.5])
    """The length of each period, in years."""
    forwards: DateNumbers = Field(examples=[[0.04, 0.041, 0.042]])
    """Simple rates, as decimals. Entry i is for the period from i x tenor."""
    volatilities: Annotated[list[AssetNumbers], *PER_DATE] = Field(examples=[[[0.2, 0.05], [0.19, 0.04]]])
    """Entry [m][j] is the loading on factor j of the forward that is (m+1)-th in line to fix."""
    displacement: Number = 0.0
    """Forward + displacement is lognormal, which allows negative rates."""
    steps_per_period: Steps | None = None
    """Fixes the log-Euler steps in each period. Without it the interval covers the time-step bias."""


MODELS = by_name(BlackScholes, LocalVol, Heston, CIR, LMM)
AnyModel = Annotated[Schema, by_type(MODELS)]
