"""Books that tests and benchmarks share."""

from tests.servers import wait_until
from tests.service.trades import ASIAN, EUROPEAN, MODEL, changed, geometric

CSV = {"Content-Type": "text/csv"}
HESTON = {
    "type": "heston",
    "spot": 100,
    "rate": 0.05,
    "v0": 0.04,
    "kappa": 1.5,
    "theta": 0.04,
    "sigma": 0.5,
    "rho": -0.7,
}
LONG = changed(ASIAN, fixings=64) | {"method": "crude", "accuracy": {"paths": 1_000_000, "max_ms": 200_000}}
MIXED = {
    "cache": False,
    "trades": [
        LONG,
        EUROPEAN | {"greeks": ["delta", "gamma"]},
        *(changed(ASIAN, strike=strike, quantity=-3) for strike in range(100, 112)),
        geometric() | {"seed": 5},
        EUROPEAN | {"model": HESTON},
        ASIAN | {"method": {"sampler": "sobol", "replicates": 12}, "accuracy": {"paths": 12 * 2**16}},
    ],
}


def ladder(count, fixings=64):
    product = ASIAN["product"] | {"fixings": fixings}
    trades = [
        {"id": f"K{step}", "model": "acme", "product": product | {"strike": 80 + 60 * step / count}}
        for step in range(count)
    ]
    return {"models": {"acme": MODEL}, "trades": trades}


def slow(count, paths=80_000):
    """Trades of some tens of milliseconds each, whose bits are known."""
    return ladder(count) | {"method": "crude", "accuracy": {"paths": paths}, "cache": False}


def bits(answer):
    return {name: value for name, value in answer.items() if name not in ("id", "elapsed_ms")}


def batch(server, book):
    response = server.client.post("/price/batch", json=book)
    assert response.status_code == 200, response.text
    return response.json()


def submit(server, book):
    response = server.client.post("/jobs", json=book)
    assert response.status_code == 202, response.text
    return response.headers["location"]


def await_job(server, location, condition=lambda job: job["status"] not in ("queued", "running")):
    def poll():
        response = server.client.get(location)
        return response.status_code == 200 and condition(job := response.json()) and job

    return wait_until(poll, 120, "the job")


def has_results(job):
    return len(job["results"]) >= 3
