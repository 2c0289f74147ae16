"""The Trade view: the quote, the slider and the plots."""

import math
from statistics import NormalDist

import pytest
from playwright.sync_api import expect

from tests.page.desk import number

CALL = {
    "model": {"type": "black_scholes", "spot": 100, "volatility": 0.3, "rate": 0.05},
    "product": {"type": "european", "option": "call", "strike": 100, "expiry": 1},
}


def black_scholes(spot):
    """The price and the delta of CALL."""
    d1, cdf = (math.log(spot / 100) + 0.05) / 0.3 + 0.15, NormalDist().cdf
    return spot * cdf(d1) - 100 * math.exp(-0.05) * cdf(d1 - 0.3), cdf(d1)


def test_it_opens_on_a_price_with_the_digits_that_its_interval_justifies(desk, server):
    price, error = desk["#price"].inner_text(), desk["#half-width"].inner_text()
    assert len(price.partition(".")[2]) == len(error.partition(".")[2])
    assert len(error.lstrip("± 0.")) == 2
    answer = server.price(desk.request())
    assert number(price) == pytest.approx(answer["price"], abs=3 * number(error))
    for name, greek in answer["greeks"].items():
        assert number(desk.fact(name.title()).inner_text()) == pytest.approx(greek["value"], rel=0.01)
    expect(desk["#method"]).to_contain_text("Sobol")
    expect(desk.fact("Time")).to_contain_text("s")
    assert desk.fact("Cache").inner_text() in ("miss", "hit", "warm")


def test_numbers_are_rounded_to_their_errors(desk):
    for value, error, text in [
        (14.231255, 0.0123, "14.231"),
        (14.2, 0.0123, "14.200"),
        (14.231255, 0.0996, "14.23"),
        (1234567.8, 345, "1,234,570"),
        (-0.00001, 0.5, "0.00"),
        (-2.5, 0.11, "-2.50"),
        (3.14159e-20, 2.2e-22, "3.142e-20"),
        (0, 0, "0"),
        (1 / 3, 0, "0.3333333333"),
        (1 / 3, 1e-15, "0.3333333333"),
        (1 / 3, None, "0.3333"),
    ]:
        assert desk.call("format.js", "justified", value, error).replace("\N{MINUS SIGN}", "-") == text


def test_every_example_is_priced_to_its_accuracy(desk):
    names = desk[".example select"].locator("option:not([hidden])").all_text_contents()
    assert len(names) > 10
    for name in names:
        desk.example(name)
        desk.settle()
        assert desk["#quote-problem"].all_inner_texts() == [], name
        assert desk.price() > 0, name
        assert "not reached" not in "".join(desk["#warnings"].all_inner_texts()), name
        assert ("lower bound" in desk["#quote-title"].inner_text()) == ("Bermudan" in name)
        assert desk.fact("Chance of a call").count() == ("autocallable" in name)


def test_a_run_cut_short_or_without_an_error_says_so(desk):
    desk.type_json(CALL | {"method": "crude", "accuracy": {"rel_tol": 1e-8, "max_ms": 20}})
    expect(desk["#warnings"]).to_contain_text("not reached")
    desk.type_json(CALL | {"method": {"sampler": "sobol", "replicates": 1}, "accuracy": {"paths": 4096}})
    expect(desk["#half-width"]).to_have_text("no error estimate")


def test_a_drag_ends_on_the_price_at_its_last_spot(desk):
    desk.type_json(CALL | {"greeks": ["delta"]})
    desk.tab("Form")
    desk.settle()
    box, mouse = desk["#spot"].bounding_box(), desk.page.mouse
    mouse.move(box["x"] + box["width"] / 2, box["y"] + box["height"] / 2)
    mouse.down()
    mouse.move(box["x"] + box["width"], box["y"], steps=15)
    mouse.up()
    expect(desk.field("model.spot")).to_have_value("125")
    price, delta = black_scholes(125)
    assert desk.price() == pytest.approx(price, rel=2e-3)
    assert number(desk.fact("Delta").inner_text()) == pytest.approx(delta, rel=0.01)
    desk["#spot-reset"].click()
    assert desk.price() == pytest.approx(black_scholes(100)[0], rel=2e-3)


def test_a_small_move_reprices_warm(desk):
    desk.field("model.volatility").fill("0.3125")
    before = desk.price()
    desk["#spot"].press("ArrowRight")
    assert desk.price() > before
    expect(desk.fact("Cache")).to_have_text("warm")


def test_a_stale_request_is_cancelled(desk):
    endless = CALL | {"method": "crude", "accuracy": {"rel_tol": 1e-8}}

    def is_endless(sent):
        return sent.method == "POST" and sent.post_data_json.get("accuracy") == endless["accuracy"]

    with desk.page.expect_request(is_endless):
        desk.type_json(endless)
    with desk.page.expect_event("requestfailed", is_endless) as dragged_over:
        desk["#spot"].press("End")
    assert dragged_over.value.post_data_json["model"]["spot"] == 100
    with desk.page.expect_event("requestfailed", is_endless) as typed_over:
        desk.type_json(CALL)
    assert typed_over.value.post_data_json["model"]["spot"] == 125
    assert desk.price() == pytest.approx(black_scholes(100)[0], rel=2e-3)


def test_the_plots_come_from_this_very_trade(desk):
    sent = []
    desk.field("product.strike").fill("135")
    desk.page.on("request", lambda request: sent.append(request.post_data_json))
    desk.settle("race")
    methods = {"auto", "crude", "qmc", "lsis", "qlsis", "npis", "qnpis", "ghs", "aisde"}
    assert {request["product"]["strike"] for request in sent} == {135}
    assert {request["method"] for request in sent if "method" in request} == methods
    figures = {name: desk[f'[data-method="{name}"] td'].inner_text() for name in methods}
    assert not {"refused", "failed"} & set(figures.values())
    for colour in ("accent", "blue", "amber", "violet"):
        assert desk.pixels("race-plot", colour) > 0
    for name in ("npis", "lsis", "ghs", "aisde"):
        desk["#proposal-method"].select_option(name)
        desk.settle("proposal")
        assert f"{name} draws more paths" in desk["#proposal-note"].inner_text()
        assert desk.pixels("proposal-plot", "accent") > 300


def test_the_race_never_reads_an_error_from_before_its_first_run(desk):
    runner = {"state": "done", "points": [{"ms": 10, "error": 1.0}, {"ms": 1000, "error": 0.01}]}
    errors = [desk.call("trade/race.js", "errorAt", runner, ms) for ms in (5, 100, 5000)]
    assert errors == [None, pytest.approx(0.1), 0.01]


def test_a_payoff_already_known_is_exact(desk):
    desk.type_json(CALL | {"product": CALL["product"] | {"strike": 90, "expiry": 0}})
    assert desk.price() == 10
    expect(desk["#half-width"]).to_have_text("exact")
    expect(desk["#race-note"]).to_contain_text("auto is exact")
