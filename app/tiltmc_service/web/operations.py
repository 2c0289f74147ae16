"""Routes for orchestrators and monitoring."""

from fastapi import APIRouter, Request, Response
from fastapi.responses import PlainTextResponse
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4, generate_latest

from tiltmc_service import __version__
from tiltmc_service.problems import unavailable
from tiltmc_service.schemas.answers import Health
from tiltmc_service.web.openapi import problems
from tiltmc_service.web.state import service_of

router = APIRouter(tags=["operations"])


@router.head("/healthz", include_in_schema=False)
@router.get("/healthz", operation_id="get_health", summary="Is the server alive?")
async def health() -> Health:
    return Health(status="alive", version=__version__)


@router.head("/readyz", include_in_schema=False)
@router.get("/readyz", operation_id="get_readiness", summary="Can it price?", responses=problems(503))
async def readiness(request: Request) -> Health:
    """Ready once the kernels are compiled, and for as long as a compute worker is up. Redis plays no part."""
    service = service_of(request)
    service.require_started()
    if not service.pool.ready:
        raise unavailable("every compute worker died; they are being replaced", 2)
    return Health(status="ready", version=__version__)


@router.get("/metrics", operation_id="get_metrics", summary="Prometheus metrics", response_class=PlainTextResponse)
async def prometheus_metrics() -> Response:
    return Response(generate_latest(), media_type=CONTENT_TYPE_PLAIN_0_0_4)
