"""Dask's dashboard, loaded on its first visit. Most studies have none, and it slows their start."""

from contextlib import suppress
from typing import Any

from distributed import Scheduler
from tornado.httputil import HTTPServerRequest
from tornado.web import Application


def serve_on_demand(scheduler: Scheduler) -> None:
    """For a scheduler in this process, which was started without a dashboard."""
    scheduler.http_application.add_application(_StandIn(scheduler))


class _StandIn(Application):
    def __init__(self, scheduler: Scheduler) -> None:
        super().__init__()
        self._scheduler = scheduler

    def find_handler(self, request: HTTPServerRequest, **options: Any) -> Any:
        site = self._scheduler.http_application
        site.applications.remove(self)
        with suppress(ImportError):  # A bokeh that Dask cannot use leaves the pages missing.
            from distributed.dashboard.scheduler import connect

            connect(site, self._scheduler.http_server, self._scheduler)
        return site.find_handler(request, **options)
