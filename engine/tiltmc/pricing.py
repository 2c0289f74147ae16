"""Pricing in the caller's own process."""

import math
from collections.abc import Sequence

from tiltmc.accuracy import Accuracy
from tiltmc.method import Method
from tiltmc.models.base import Model
from tiltmc.products.base import Product
from tiltmc.request import Request
from tiltmc.result import Result
from tiltmc.run import start


def price(
    model: Model,
    product: Product,
    *,
    method: Method | str = "auto",
    accuracy: Accuracy | None = None,
    greeks: Sequence[str] = (),
    seed: int = 0,
    diagnostics: bool = False,
) -> Result:
    """Price `product` under `model`, on one thread and with no cache. Bad input raises `InvalidInput`."""
    names = (greeks,) if isinstance(greeks, str) else tuple(greeks)
    request = Request(model, product, method, accuracy or Accuracy(), names, seed, diagnostics)
    return start(request, patience_ms=math.inf).result()
