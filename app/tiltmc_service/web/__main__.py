"""Prints the OpenAPI document, for `make openapi`."""

import json

from tiltmc_service.settings import Settings
from tiltmc_service.web.app import create_app

if __name__ == "__main__":
    print(json.dumps(create_app(Settings()).openapi(), indent=1))
