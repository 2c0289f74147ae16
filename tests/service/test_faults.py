"""Overload, lost clients, lost workers, and starting and stopping."""

import json
import time
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest

from tests.servers import Server, wait_until
from tests.service.trades import ASIAN, EUROPEAN, assert_problem, assert_right, changed, lasting

QUEUE = 3
A_MINUTE = json.dumps(lasting(60_000)).encode()


@pytest.fixture(scope="module")
def small():
    with Server(max_queue=QUEUE, max_upload_seconds=1) as running:
        yield running


def await_in_flight(server, count):
    wait_until(lambda: server.metric("tiltmc_requests_in_flight") == count, what=f"{count} requests in flight")


def await_computing(worker):
    before = worker.cpu_times().user
    wait_until(lambda: worker.cpu_times().user > before + 0.05, what="the worker to compute")


def is_gone(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def test_a_full_queue_refuses_until_there_is_room(small):
    held = [small.begin_price(A_MINUTE) for _ in range(QUEUE)]
    await_in_flight(small, QUEUE)
    for _ in range(10 * QUEUE):
        refused = small.client.post("/price", json=EUROPEAN)
        assert_problem(refused, 503, saying="TILTMC_MAX_QUEUE")
        assert int(refused.headers["retry-after"]) >= 1
    assert small.client.get("/healthz").status_code == small.client.get("/readyz").status_code == 200
    assert 0 < small.metric("tiltmc_queue_depth") <= 2 * QUEUE

    held.pop().close()
    await_in_flight(small, QUEUE - 1)
    assert_right(small.price(EUROPEAN), EUROPEAN)  # It overtakes the two that still have a minute to run.
    for connection in held:
        connection.close()
    await_in_flight(small, 0)


def test_a_client_that_hangs_up_stops_costing_cpu(small):
    [worker] = small.workers()
    with small.begin_price(A_MINUTE):
        await_computing(worker)
    await_in_flight(small, 0)
    small.price(EUROPEAN)  # Once this is answered, the task that was running has ended.
    before = worker.cpu_times().user
    time.sleep(0.5)
    assert worker.cpu_times().user - before < 0.05
    assert small.metric("tiltmc_request_seconds_count", status="499") >= 1


def test_a_stalled_upload_gives_up_its_place(small):
    with small.begin_price(b"{", length=99) as connection:
        assert connection.recv(100).startswith(b"HTTP/1.1 408")
    await_in_flight(small, 0)


def test_killing_a_worker_in_mid_request_changes_no_bit(small):
    request = changed(ASIAN, fixings=64) | {"method": "crude", "accuracy": {"paths": 2_000_000, "max_ms": 100_000}}
    undisturbed = small.price(request)
    [worker] = small.workers()
    with ThreadPoolExecutor() as threads:
        answer = threads.submit(small.price, request)
        await_computing(worker)
        worker.kill()
        assert (answer.result()["price"], answer.result()["converged"]) == (undisturbed["price"], True)
    assert small.metric("tiltmc_worker_restarts_total") == 1
    assert small.metric("tiltmc_workers") == len(small.workers()) == 1


def test_sigterm_finishes_requests_in_flight_and_leaves_no_process():
    with Server() as server, ThreadPoolExecutor() as threads:
        [worker] = server.workers()
        answer = threads.submit(server.price, lasting(1500))
        await_in_flight(server, 1)
        server.process.terminate()
        worker.terminate()  # systemd signals every process of the service.
        assert answer.result()["paths"] > 0
        assert server.process.wait(30) == 0
        assert is_gone(worker)
        assert not [record for record in server.log() if record["level"] != "info"]


def test_a_compiling_server_is_alive_and_not_ready_and_its_worker_dies_with_it(tmp_path):
    with Server(ready=False, cache_dir=tmp_path) as server:
        assert server.client.get("/healthz").status_code == 200
        for response in (server.client.get("/readyz"), server.client.post("/price", json=EUROPEAN)):
            assert_problem(response, 503, saying="compiled")
            assert response.headers["retry-after"]
        [worker] = wait_until(server.workers)
        wait_until(lambda: any(tmp_path.rglob("*.nbi")), 120, "the first kernel")
        server.process.kill()
        wait_until(lambda: is_gone(worker), 10, "the worker to exit")


def test_an_unwritable_compile_cache_only_slows_the_start(server, tmp_path):
    (tmp_path / "a file").touch()  # No folder can be made under it, even by root.
    with Server(cache_dir=tmp_path / "a file" / "cache") as uncached:
        assert uncached.price(ASIAN)["price"] == server.price(ASIAN, cache=False)["price"]
        assert "TILTMC_CACHE_DIR" in uncached.log_text()
