"""Computers that exist only in the dispatcher, for the paper's dispatch-rate experiment."""

from edged.calls import OK, Offer, Reply, Request, Response
from edged.dispatcher.endpoint_table import EndpointTable

LAMBDA_NAME = "phantom"


class _Phantom:
    def __init__(self, name: str) -> None:
        self._name = name

    def handle(self, request: Request, reply: Reply) -> None:
        reply(Response(OK, responder=self._name))


def add_phantoms(endpoints: EndpointTable, count: int) -> None:
    offers = [Offer(LAMBDA_NAME)]
    for number in range(count):
        name = f"phantom-{number}"
        endpoints.join(name, offers, _Phantom(name))
