"""How accurately to price, and by which method."""

from typing import Annotated, Literal

from tiltmc_service.schemas.base import Schema
from tiltmc_service.schemas.fields import (
    ANY_CASE,
    FAIL_FAST,
    Flag,
    Integer,
    Number,
    at_most,
    by_kind,
    by_name,
    by_type,
    no_longer_than,
)

Dimensions = Annotated[Integer, at_most("max_dimension")]


class Accuracy(Schema):
    """When to stop: at either tolerance, or after a fixed number of paths. The default is `rel_tol` 1e-3."""

    rel_tol: Number | None = None
    """The half-width of the 95% interval, as a fraction of the estimate."""
    abs_tol: Number | None = None
    """The half-width of the 95% interval, in the estimate's units."""
    paths: Annotated[Integer, at_most("max_paths")] | None = None
    """A fixed total over all replicates, presimulation not counted. Excludes the tolerances."""
    max_ms: Annotated[Number, at_most("max_ms")] = 10_000
    """The time cap, in milliseconds. A run that it ends returns its best estimate, with `converged` false."""


class Fitted(Schema):
    pilot_paths: Annotated[Integer, at_most("max_pilot_paths")] | None = None
    """Paths in the presimulation. Automatic by default."""


class LSIS(Fitted):
    """Least-squares importance sampling: a Gaussian proposal fitted to a pilot run."""

    type: Literal["lsis"]
    family: Annotated[Literal["drift", "drift_scale", "mixture"], ANY_CASE] | None = None
    """What is fitted."""
    modes: Dimensions | None = None
    """The mixture's number of modes."""
    knots: Dimensions | None = None
    """Fit a drift that is piecewise linear in time, with this many knots for each factor."""
    components: Dimensions | None = None
    """Fit the drift on this many leading principal components."""
    objective: Annotated[Literal["second_moment", "pseudo_variance"], ANY_CASE] | None = None
    """What the fit minimises."""


class NPIS(Fitted):
    """Nonparametric importance sampling: a frequency polygon on the leading coordinates."""

    type: Literal["npis"]
    components: Dimensions | None = None
    """How many coordinates the polygon covers. By default, from the effective dimension."""
    trial: Annotated[Literal["uniform", "normal", "laplace", "cauchy"], ANY_CASE] | None = None
    """The pilot's distribution."""
    bin_scale: Number | None = None
    """Multiplies the automatic bin width."""


class AISDE(Fitted):
    """A Gaussian mixture on the payoff's modes, over selected principal components."""

    type: Literal["aisde"]


class GHS(Fitted):
    """The saddle-point drift of Glasserman, Heidelberger and Shahabuddin."""

    type: Literal["ghs"]


class RobbinsMonro(Fitted):
    """A drift found by truncated stochastic approximation."""

    type: Literal["robbins_monro"]


class SuFu(Fitted):
    """Su and Fu's drift, the same at every step."""

    type: Literal["su_fu"]


class Exponential(Fitted):
    """An exponential tail, for rare events."""

    type: Literal["exponential"]


class CrossEntropy(Fitted):
    """The proposal that `auto` uses: a normal mixture on a few leading coordinates, shaped to suit Sobol points."""

    type: Literal["cross_entropy"]
    centred: Flag = False
    """Weight the payoff less its mean, which suits a smoothed payoff."""
    width: Number | None = None
    """The least standard deviation of the two leading coordinates, from 1 to 4."""
    modes: Dimensions | None = None
    """The most modes to look for."""


class Shift(Schema):
    """A drift of your own."""

    type: Literal["shift"]
    drift: Annotated[
        float | list[float],
        by_kind(
            "a number, or a list with one for each random dimension",
            number=Number,
            array=Annotated[list[Number], FAIL_FAST, no_longer_than("max_dimension")],
        ),
    ]
    """In standard deviations. One number moves the first factor's end point; a list moves each random dimension."""


PROPOSALS = by_name(LSIS, NPIS, AISDE, GHS, RobbinsMonro, SuFu, Exponential, CrossEntropy, Shift)


class Method(Schema):
    """A method spelt out. The empty object is crude Monte Carlo."""

    sampler: Annotated[Literal["pseudo", "sobol", "rejection"], ANY_CASE] = "pseudo"
    """The source of the normals. `rejection` is slow, and serves as an independent cross-check."""
    replicates: Annotated[Integer, at_most("max_paths")] | None = None
    """Independent Sobol scrambles; at least 8 by default. One gives no error estimate."""
    construction: Annotated[Literal["incremental", "bridge", "pca", "gradient"], ANY_CASE] = "incremental"
    """How normals become a path, which decides the directions that come first."""
    stratify: Flag = False
    """Stratify along the fitted drift."""
    antithetic: Flag = False
    """Pair each path with its mirror image."""
    control_variate: Flag = False
    """Subtract a correlated payoff whose price is known."""
    smoothing: Flag = False
    """Integrate the leading direction without sampling it."""
    proposal: Annotated[Schema, by_type(PROPOSALS)] | None = None
    """The importance-sampling proposal."""


Preset = Annotated[Literal["auto", "crude", "qmc", "lsis", "qlsis", "npis", "qnpis", "ghs", "aisde"], ANY_CASE]
AnyMethod = Annotated[
    Preset | Method, by_kind("a preset's name, such as 'auto', or an object", text=Preset, fields=Method)
]
