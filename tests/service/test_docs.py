"""The API and operations pages say what the service does."""

import json
import re

from tests.servers import ROOT
from tests.service.trades import ASIAN, changed
from tiltmc_service.settings import Settings, variable

API = (ROOT / "docs/api.md").read_text()
OPERATIONS = (ROOT / "docs/operations.md").read_text()


def test_the_curl_examples_converge(server):
    examples = re.findall(r"curl http://127.0.0.1:8000/price -H .* -d '([^']+)'", API)
    assert examples and all(server.price(json.loads(example))["converged"] for example in examples)


def test_the_example_error_is_the_real_one(server):
    [shown] = re.findall(r"```json\n(.*?)```", API, re.DOTALL)
    assert server.client.post("/price", json=changed(ASIAN, option="cal")).json() == json.loads(shown)


def test_every_setting_is_listed_with_its_default():
    pages = "".join(page.read_text() for page in (ROOT / "docs").glob("*.md"))
    for name, field in Settings.model_fields.items():
        default = f" | {field.default} |" if type(field.default) is int else ""
        assert f"`{variable(name)}`{default}" in pages


def test_every_metric_is_listed(server):
    names = re.findall(r"# TYPE (tiltmc_\w+)", server.client.get("/metrics").text)
    assert names and all(f"`{name}`" in OPERATIONS for name in names if not name.endswith("_created"))
