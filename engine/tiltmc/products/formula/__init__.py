"""A payoff that the user types: `syntax` reads the text, `translation` makes a `program` of it, and that runs."""

from tiltmc.products.formula.product import Formula

__all__ = ["Formula"]
