"""Products: each declares its dates, and turns what a model shows it into discounted payoffs."""
