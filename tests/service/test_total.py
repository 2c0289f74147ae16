"""The error of a book's total, against the scatter of totals over seeds."""

import math
import statistics

import pytest

import tiltmc
from tests.service.trades import closed_form, geometric
from tiltmc_service.books.total import share_of, total_of

MODEL = tiltmc.BlackScholes(spot=100, volatility=0.3, rate=0.05)
SEEDS = 300
CRUDE, STRATIFIED = tiltmc.Method(), tiltmc.Method(stratify=True)


def sobol(replicates):
    return tiltmc.Method(sampler="sobol", construction="bridge", replicates=replicates)


def result(strike, quantity, method, seed, paths=1024):
    product = tiltmc.Asian(option="call", strike=strike, expiry=1, fixings=4, average="geometric", quantity=quantity)
    return tiltmc.price(MODEL, product, method=method, accuracy=tiltmc.Accuracy(paths=paths), seed=seed)


def total(*results):
    return total_of(share_of(one, False) for one in results)


BOOKS = {  # Strike, quantity, method, an offset to the seed, and paths.
    "a ladder": [(strike, 1, CRUDE, 0, 1024) for strike in (95, 100, 105)],
    "a spread": [(100, 1, CRUDE, 0, 1024), (101, -1, CRUDE, 0, 1024)],
    "a Sobol spread": [(100, 1, sobol(16), 0, 1024), (101, -1, sobol(16), 0, 1024)],
    "unequal paths": [(100, 1, CRUDE, 0, 1024), (101, -1, CRUDE, 0, 2048)],
    "unequal replicates": [(100, 1, sobol(8), 0, 512), (101, -1, sobol(16), 0, 1024)],
    "two seeds": [(100, 1, CRUDE, 0, 1024), (101, -1, CRUDE, SEEDS, 1024)],
    "two samplers": [(100, 1, CRUDE, 0, 1024), (101, -5, sobol(8), 0, 1024)],
    "stratified beside crude": [(100, 1, CRUDE, 0, 1024), (101, 5, STRATIFIED, 0, 1024)],
}


@pytest.mark.parametrize("name", BOOKS)
def test_the_total_covers_the_closed_form_and_is_no_wider_than_it_must_be(name):
    book = BOOKS[name]
    truth = sum(quantity * closed_form(geometric(strike=strike, fixings=4)) for strike, quantity, *_ in book)
    totals = [total(*(result(*trade, seed + offset, paths) for *trade, offset, paths in book)) for seed in range(SEEDS)]
    covered = sum(one["confidence_interval"][0] <= truth <= one["confidence_interval"][1] for one in totals)
    claimed = math.sqrt(statistics.fmean(one["std_error"] ** 2 for one in totals))
    actual = math.sqrt(statistics.fmean((one["price"] - truth) ** 2 for one in totals))
    assert covered >= 0.92 * SEEDS
    assert 0.87 < claimed / actual < (1.6 if "stratified" in name else 1.15)


def test_the_total_of_one_trade_is_that_trade():
    heston = tiltmc.Heston(spot=100, rate=0.05, v0=0.04, kappa=1.5, theta=0.04, sigma=0.5, rho=-0.7)
    call = {"option": "call", "expiry": 1, "quantity": -2}
    trades = [
        (MODEL, tiltmc.European(strike=100, **call), "auto"),
        (MODEL, tiltmc.Asian(strike=100, fixings=4, **call), "auto"),
        (MODEL, tiltmc.Digital(strike=10_000, payout=1, **call), "crude"),
        (MODEL, tiltmc.European(strike=90, option="call", expiry=0), "auto"),
        (heston, tiltmc.European(strike=100, **call), "auto"),
    ]
    for model, product, method in trades:
        alone = tiltmc.price(model, product, method=method)
        found = total_of([share_of(alone, True)])
        assert found["std_error"] == pytest.approx(alone.std_error, rel=1e-3, abs=1e-12)
        assert found["confidence_interval"] == pytest.approx(alone.confidence_interval, rel=1e-9)


def test_a_perfect_hedge_has_no_sampling_error_but_keeps_each_grids_bias():
    assert total(result(100, 3, CRUDE, 0), result(100, -3, CRUDE, 0))["confidence_interval"] == pytest.approx([0, 0])
    heston = tiltmc.Heston(spot=100, rate=0.05, v0=0.04, kappa=1.5, theta=0.04, sigma=0.5, rho=-0.7)
    legs = [tiltmc.price(heston, tiltmc.European(option="put", strike=90, expiry=1, quantity=q)) for q in (1, -1)]
    assert total(*legs)["confidence_interval"][1] >= 2 * legs[0].time_step_bias > 0


def test_one_replicate_leaves_the_total_without_an_error():
    found = total(result(100, 1, CRUDE, 0), result(100, 1, sobol(1), 0))
    assert found["std_error"] is None and found["confidence_interval"] is None and found["price"] > 0
