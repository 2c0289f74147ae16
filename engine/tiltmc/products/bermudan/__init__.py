"""Early exercise: the `product`, what its holder sees (`features`), and the `rule` that `splines` regress on that."""

from tiltmc.products.bermudan.product import Bermudan

__all__ = ["Bermudan"]
