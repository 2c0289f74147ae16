"""The forms, the JSON, and the code to copy."""

import ast
import json
import shutil
import subprocess
import sys

import pytest
from playwright.sync_api import expect

from tests.servers import ROOT

MARKUP = "<img src=x onerror=alert(1)>"


def test_an_error_stands_beside_its_field_and_no_old_price_stays(desk):
    place = desk.field("model.volatility").bounding_box()
    desk.field("model.volatility").fill("30")
    expect(desk.error("model.volatility")).to_contain_text("0.3")
    expect(desk.field("model.volatility")).to_have_attribute("aria-invalid", "true")
    expect(desk.field("model.volatility")).to_be_focused()
    assert desk.field("model.volatility").bounding_box() == place
    expect(desk["#price"]).to_have_text("\N{EN DASH}")
    desk.field("model.volatility").fill("0.25")
    assert desk.price() > 0
    expect(desk.error("model.volatility")).to_have_count(0)


def test_an_error_opens_its_fold_or_falls_to_the_nearest_group(desk):
    desk.field("model.spot").fill("100, 90")
    desk.field("model.volatility").fill("0.2, 0.3")
    expect(desk.error("model.correlation")).to_be_visible()
    desk.example("Asian straddle")
    request = desk.request()
    request["product"][MARKUP] = 1
    desk.type_json(request)
    desk.tab("Form")
    expect(desk.error("product")).to_contain_text(MARKUP)
    assert desk.page.locator("main img").count() == 0


def test_typed_json_is_judged_as_typed(desk):
    text = json.dumps(desk.request())
    desk.type_json(text[:-1])
    expect(desk[".editor > .problem"]).to_contain_text("not valid JSON")
    desk.type_json(text[:-1] + ', "seed": 1, "seed": 2}')
    expect(desk["#quote-problem"]).to_contain_text("seed")
    for odd in ('{"model": 3, "product": [], "greeks": 1, "accuracy": "x"}', "{}", "null"):
        desk.type_json(odd)
        desk.tab("Form")
        desk.settle()
        expect(desk["#quote-problem"]).to_contain_text("Not priced")


def test_a_seed_too_long_for_javascript_keeps_its_digits(desk):
    seed = 2**63 - 1
    desk.type_json(desk.request() | {"seed": seed})
    desk.tab("Form")
    with desk.page.expect_response(lambda got: "141" in (got.request.post_data or "")) as answered:
        desk.field("product.strike").fill("141")
    assert answered.value.json()["seed"] == seed


def test_a_comma_inside_a_number_is_never_taken_for_a_list(desk):
    desk.field("product.fixings").fill("0,5")
    expect(desk.error("product.fixings")).to_contain_text("0,5")


def test_every_type_of_product_starts_from_a_form_that_is_priced(desk, server):
    schemas = server.client.get("/openapi.json").json()["components"]["schemas"]
    products = set(schemas["PriceRequest"]["properties"]["product"]["discriminator"]["mapping"])
    desk.example("Bermudan put")
    desk["[data-path=accuracy] input"].first.fill("0.05")
    rate_products = {"cap", "swaption"}
    for model, kinds in (("black_scholes", products - rate_products), ("lmm", rate_products)):
        desk.field("model").select_option(model)
        for kind in sorted(kinds):
            desk.field("product").select_option(kind)
            desk.button("Price").click()
            desk.settle()
            assert desk["#quote-problem"].all_inner_texts() == [], kind


def test_the_form_shows_every_value_so_that_it_reads_back_the_same(desk):
    retype = """async (request) => {
        const [{ buildForm }, { bodySchema, loadApi }] = await Promise.all(
            ["form", "schema"].map((name) => import(`/page/editor/${name}.js`)),
        );
        const form = document.createElement("form");
        buildForm(form, bodySchema((window.api ??= await loadApi()), "price"), request, () => {});
        for (const box of form.querySelectorAll("input:not([type]), textarea")) box.dispatchEvent(new Event("input"));
        return request;
    }"""
    for path in sorted((ROOT / "examples").glob("*.json")):
        request = json.loads(path.read_text())
        assert desk.page.evaluate(retype, request) == request, path.name


@pytest.mark.parametrize("language", ["curl", "Python"])
def test_copied_code_runs_and_gives_the_price(open_desk, language):
    if language == "curl" and not shutil.which("curl"):
        pytest.skip("no curl on PATH")
    desk = open_desk(permissions=["clipboard-read", "clipboard-write"])
    product = {"type": "formula", "expiry": 1, "observations": 2, "payoff": 'mean(S) # the desk\'s $HOME \\ "é"'}
    desk.type_json({"model": desk.request()["model"], "product": product, "cache": False, "valuation_date": None})
    shown = desk.price()
    desk.tab(language)
    if language == "curl":  # As on plain HTTP, where a page is given no clipboard.
        desk.page.evaluate("void (navigator.clipboard.writeText = undefined)")
    desk[".editor .actions button"].last.click()
    expect(desk["[data-copied]"]).to_be_visible()
    code = desk.page.evaluate("navigator.clipboard.readText()")
    program, read = ("sh", json.loads) if language == "curl" else (sys.executable, ast.literal_eval)
    printed = subprocess.run([program, "-c", code], capture_output=True, text=True, check=True).stdout
    assert read(printed)["price"] == pytest.approx(shown, rel=1e-4)
