"""Connects the jobs to a dispatcher's daemon, by its flags."""

from pathlib import Path

from twisted.internet.defer import Deferred, TimeoutError

from edged.calls import Code, Reply, Request, Response
from edged.daemon.base import Daemon
from edged.daemon.database import Database
from edged.daemon.uplink import Uplink
from edged.dispatcher.core import Dispatcher
from edged.dispatcher.jobs.api import JobApi
from edged.dispatcher.jobs.service import Jobs
from edged.dispatcher.jobs.store import APPLICATION_ID, SCHEMA, Settings
from edged.dispatcher.options import Options
from edged.errors import EdgedError
from edged.net.http.callbacks import CallbackSender
from edged.net.wire.control import Disconnected
from edged.net.wire.operations import perform

_PATIENCE = 2.0
_NO_STORE = "this dispatcher keeps no jobs, as it has --no-db: give it --jobs FILE"


def attach_jobs(
    daemon: Daemon, options: Options, dispatcher: Dispatcher, uplink: Uplink | None
) -> Jobs | None:
    async def is_deployed(name: str) -> bool:
        """While the controller cannot say, a job is accepted."""
        if uplink is None:
            return False
        asked = Deferred.fromCoroutine(perform(uplink.channel, "lambdas.exists", {"name": name}))
        try:
            return bool((await asked.addTimeout(_PATIENCE, daemon.reactor))["exists"])
        except (Disconnected, TimeoutError):
            return True
        except EdgedError:  # It is of a release that has no such operation.
            return False

    if options["no-db"] and not options["jobs"]:
        dispatcher.handle_job = _refuse
        daemon.operations.add("jobs.schedule", lambda asked: {"refused": _NO_STORE})
        return None
    path = Path(options["jobs"] or f"{options['db']}.jobs").absolute()
    jobs = Jobs(
        dispatcher,
        Database(path, SCHEMA, daemon.reactor, "jobs", APPLICATION_ID),
        Settings(path, options["job-size"], options["job-retention"], options["job-attempts"]),
        CallbackSender(daemon.reactor, options.callback_hosts),
        lambda owner: daemon.server.share_of(owner).client,
        is_deployed,
    )
    dispatcher.handle_job = JobApi(jobs, daemon.operations).handle
    return jobs


def _refuse(request: Request, reply: Reply) -> None:
    reply(Response(Code.UNKNOWN_LAMBDA, message=_NO_STORE))
