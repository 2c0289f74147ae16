"""The OpenAPI document is current, true, and usable offline.

To run schemathesis from its command line, switch off `phases.fuzzing.error-feedback`, or it gives up on /price.
"""

import json
import re

import schemathesis
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from schemathesis.checks import not_a_server_error
from schemathesis.specs.openapi.checks import (
    content_type_conformance,
    response_schema_conformance,
    status_code_conformance,
)

from tests.servers import ROOT

CHECKS = [not_a_server_error, status_code_conformance, content_type_conformance, response_schema_conformance]


def test_the_committed_document_is_the_served_one(server):
    committed = json.loads((ROOT / "docs/openapi.json").read_text())
    assert server.client.get("/openapi.json").json() == committed, "run `make openapi`"


def test_operation_names_suit_generated_clients(server):
    paths = server.client.get("/openapi.json").json()["paths"]
    names = [operation["operationId"] for operations in paths.values() for operation in operations.values()]
    assert len(set(names)) == len(names)
    assert all(re.fullmatch(r"[a-z]+(_[a-z]+){0,2}", name) for name in names)


def test_docs_load_nothing_from_another_host(server):
    page = server.client.get("/docs").text
    links = re.findall(r'(?:src|href)="([^"]+)"', page)
    assert len(links) >= 2 and "://" not in page
    assert all(server.client.get(link).status_code == 200 for link in links)


def test_generated_requests_get_documented_answers(server):
    schema = schemathesis.openapi.from_url(f"{server.url}/openapi.json")
    for operation in (result.ok() for result in schema.get_all_operations()):
        # Most operations have little that could be wrong, and so nothing to generate negatively.
        modes = list(schemathesis.GenerationMode) if operation.body else [schemathesis.GenerationMode.POSITIVE]

        @settings(max_examples=30, suppress_health_check=list(HealthCheck))
        @given(case=st.one_of([operation.as_strategy(generation_mode=mode) for mode in modes]))
        def call(case):
            case.call_and_validate(checks=CHECKS, timeout=60)

        call()
