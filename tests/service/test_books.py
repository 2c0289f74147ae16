"""POST /price/batch, and books on the command line."""

import csv
import io
import json
import os
import pty
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import httpx
import pytest

from tests.servers import ROOT, TILTMC, environment, wait_until
from tests.service.books import CSV, MIXED, batch, bits, ladder, slow
from tests.service.trades import ASIAN, EUROPEAN, MODEL, assert_problem, assert_right, changed, geometric
from tiltmc_service.schemas.books import BookAnswer

DESK_CSV, DESK_JSON = ROOT / "examples/books/desk.csv", ROOT / "examples/books/desk.json"


def test_without_the_cache_each_result_has_the_bits_of_its_own_call(server):
    answer = batch(server, MIXED)
    BookAnswer.model_validate(answer)
    assert [result["id"] for result in answer["results"]] == list(range(1, len(MIXED["trades"]) + 1))
    for trade, result in zip(MIXED["trades"], answer["results"], strict=True):
        assert bits(result) == bits(server.price(trade, cache=False))
    assert answer["total"]["price"] == pytest.approx(sum(result["price"] for result in answer["results"]))
    assert batch(server, MIXED)["total"] == answer["total"]


def test_a_bad_trade_spoils_no_other(server):
    bad = [
        (changed(EUROPEAN, strike="high"), "product.strike"),
        (changed(EUROPEAN, {"volatility": 30}), "model.volatility"),
        (changed(EUROPEAN, strike=float("nan")), "product.strike"),
        (EUROPEAN | {"model": "acne"}, "model"),
        (EUROPEAN | {"model": "broken"}, "model.spot"),
        (EUROPEAN | {"sead": 1}, "sead"),
        (EUROPEAN | {"id": ["a"]}, "id"),
        ({"product": EUROPEAN["product"]}, "model"),
        ({"model": MODEL}, "product"),
        (7, ""),
    ]
    good = EUROPEAN | {"model": "acme", "id": "good"}
    book = {"models": {"acme": MODEL, "broken": MODEL | {"spot": -1}}, "trades": [*(trade for trade, _ in bad), good]}
    answer = server.client.post("/price/batch", content=json.dumps(book), headers={"Content-Type": "application/json"})
    *failed, priced = answer.json()["results"]
    assert [result["error"]["errors"][0]["field"] for result in failed] == [field for _, field in bad]
    assert "did you mean 'acme'" in failed[3]["error"]["detail"] and "'broken'" in failed[4]["error"]["detail"]
    assert_right(priced, EUROPEAN)
    assert (answer.json()["total"]["failed"], answer.json()["total"]["price"]) == (len(bad), priced["price"])


@pytest.mark.parametrize(
    ("book", "query", "field"),
    [
        ({}, "", "trades"),
        ({"trades": {}}, "", "trades"),
        ({"trades": [0] * 100_001}, "", "trades"),
        ({"trades": [], "modles": {}}, "", "modles"),
        ({"trades": [], "seed": -1}, "", "seed"),
        ({"trades": [], "accuracy": {"rel_tol": 5}}, "", "accuracy.rel_tol"),
        ({"trades": [], "seed": 1}, "?seed=2", "seed"),
        ({"trades": []}, "?sed=2", "sed"),
        ({"trades": []}, "?date_order=dmy", "date_order"),
    ],
)
def test_a_fault_of_the_whole_book_refuses_it(server, book, query, field):
    for route in ("/price/batch", "/jobs"):
        assert_problem(server.client.post(route + query, json=book), 422, field)


def test_an_empty_book_is_worth_nothing_and_a_repeated_id_is_noted(server):
    assert batch(server, {"trades": []})["total"]["confidence_interval"] == [0, 0]
    first, second = batch(server, {"trades": [EUROPEAN | {"id": "a"}] * 2})["results"]
    assert not first["warnings"] and "same id" in second["warnings"][0]


def test_similar_trades_share_plans_with_each_other_and_with_single_calls(server):
    trades = [geometric(strike=100 + step / 20, fixings=7) for step in range(200)]
    results = batch(server, {"trades": trades})["results"]
    assert sum(result["pilot_paths"] > 0 for result in results) <= 8
    for trade, result in zip(trades, results, strict=True):
        assert_right(result, trade)
    assert server.price(geometric(strike=100.01, fixings=7))["pilot_paths"] == 0
    server.price(geometric(fixings=9))
    assert batch(server, {"trades": [geometric(fixings=9)]})["results"][0]["cache"] == "hit"


def test_a_ladder_agrees_with_single_calls(server):
    book = ladder(300)
    results = batch(server, book)["results"]
    assert all(result["converged"] for result in results)
    for trade, result in list(zip(book["trades"], results, strict=True))[::23]:
        alone = server.price(ASIAN, product=trade["product"], seed=1, accuracy={"rel_tol": 1e-5})
        assert abs(result["price"] - alone["price"]) < 6 * (result["std_error"] + alone["std_error"])


def test_waiting_for_a_worker_does_not_count_against_a_trade(server):
    """Each takes a fraction of its cap, and together they take more than all of it."""
    trade = changed(ASIAN, fixings=64) | {"method": "crude", "accuracy": {"paths": 300_000, "max_ms": 1500}}
    assert batch(server, {"trades": [trade] * 40})["total"]["converged"]


def test_csv_in_and_out(server):
    query = {"cache": "false", "rel_tol": "1e-4", "greeks": "delta,vega", "seed": str(2**63 - 1)}
    request = {"content": DESK_CSV.read_bytes() + b"=cmd(),nothing\n", "params": query}
    answer = server.client.post("/price/batch", headers=CSV, **request).json()
    options = {"valuation_date": "2027-01-15", "cache": False, "accuracy": {"rel_tol": 1e-4}, "seed": 2**63 - 1}
    oil = {"type": "asian", "option": "put", "strike": 75, "expiry": "2027-12-17", "fixings": 12, "quantity": 10_000}
    model = MODEL | {"spot": 78.25, "volatility": 0.34, "rate": 0.035}
    alone = server.price(options, model=model, product=oil, greeks=["delta", "vega"])
    assert bits(answer["results"][2]) == bits(alone)

    response = server.client.post("/price/batch", headers=CSV | {"Accept": "text/csv"}, **request)
    *rows, last = csv.DictReader(io.StringIO(response.text))
    assert response.headers["content-type"] == "text/csv; charset=utf-8"
    assert [(row["id"], float(row["price"]), float(row["vega"])) for row in rows] == [
        (result["id"], result["price"], result["greeks"]["vega"]["value"]) for result in answer["results"][:-1]
    ]
    assert (last["id"], last["price"]) == ("'=cmd()", "") and "row 7, column model" in last["error"]
    assert json.loads(response.headers["tiltmc-summary"])["total"] == answer["total"]


def test_the_engines_refusal_of_a_row_names_the_row_and_the_column(server):
    sheet = DESK_CSV.read_text().replace("0.34", "34")
    results = server.client.post("/price/batch", content=sheet, headers=CSV).json()["results"]
    assert "row 4, column volatility" in results[2]["error"]["detail"]


def test_a_wrong_media_type_names_both_right_ones(server):
    assert_problem(server.client.post("/price/batch", data={"a": "b"}), 415, "Content-Type", "text/csv")


def test_a_client_that_hangs_up_stops_its_batch(server):
    with pytest.raises(httpx.ReadTimeout):
        server.client.post("/price/batch", json=slow(5000), timeout=0.5)
    wait_until(lambda: server.metric("tiltmc_requests_in_flight") == 0, 10)
    paths = server.metric("tiltmc_paths_total")
    time.sleep(0.3)
    assert server.metric("tiltmc_paths_total") == paths


def test_fifty_thousand_trades_while_the_server_goes_on_answering(server):
    book, answered = ladder(50_000, fixings=4), 0
    with ThreadPoolExecutor(1) as thread:
        running = thread.submit(batch, server, book)
        while not running.done():
            answered += server.price(EUROPEAN)["converged"]
            time.sleep(0.1)
    answer = running.result()
    assert [result["id"] for result in answer["results"]] == [trade["id"] for trade in book["trades"]]
    assert answer["total"]["failed"] == 0 and answer["total"]["converged"] and answered > 10


def price_command(*arguments, stdin=None):
    return subprocess.run([*TILTMC, "price", *map(str, arguments)], input=stdin, capture_output=True, env=environment())


def test_the_command_gives_the_same_bits_in_process_and_through_a_server(server):
    text = DESK_JSON.read_text()
    expected = batch(server, json.loads(text) | {"cache": False})
    for encoding, place in (("utf-16", []), ("utf-8-sig", ["--url", server.url])):
        done = price_command("-", "--json", "--set", "cache=false", *place, stdin=text.encode(encoding))
        assert done.returncode == 0, done.stderr
        assert json.loads(done.stdout)["total"] == expected["total"]


def test_the_command_prices_a_large_csv_book_in_process():
    rows = [f"{n};black_scholes;100;30%;0,05;european;call;{100 + n % 20};1" for n in range(1000)]
    sheet = "\r\n".join(["Id;Model;Spot;Volatility;Rate;Product;Option;Strike;Expiry", *rows])
    done = price_command("-", "--json", stdin=sheet.encode("utf-16"))
    assert (done.returncode, done.stderr) == (0, b"")
    assert_right(json.loads(done.stdout)["results"][990], EUROPEAN)


def test_the_command_reports_failed_rows_and_refused_files(server):
    done = price_command("-", "--url", server.url, stdin=DESK_CSV.read_bytes().replace(b"2027-12-17", b"03/04/2027"))
    assert done.returncode == 2 and b"1 of 5 trades failed" in done.stderr
    assert b"row 4, column expiry" in done.stdout and b"without 1 that failed" in done.stdout
    done = price_command("-", "--url", server.url, stdin=b"id,model,product,strke\n")
    assert done.returncode == 2 and b"did you mean 'strike'" in done.stderr


def test_the_command_shows_progress_on_a_terminal(server, tmp_path):
    (path := tmp_path / "book.json").write_text(json.dumps(slow(100)))
    terminal, stderr = pty.openpty()
    command = [*TILTMC, "price", path, "--url", server.url, "--csv"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=stderr, env=environment() | {"TERM": "xterm"}) as run:
        os.close(stderr)
        shown = b""
        with suppress(OSError), open(terminal, "rb", buffering=0) as screen:
            while more := screen.read(4096):
                shown += more
        assert len(run.stdout.readlines()) == 101
    assert run.returncode == 0 and b"Pricing the book" in shown and b"%" in shown
