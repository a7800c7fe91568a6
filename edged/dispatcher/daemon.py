"""Wires a `Dispatcher` to its clients, its computers and the controller."""

import itertools
import os
from pathlib import Path
from typing import Any

from edged.calls import Announcement, Offer
from edged.calls.failures import all_failing
from edged.daemon.base import Daemon, log
from edged.daemon.privileges import as_running_user
from edged.daemon.records import serve_records
from edged.daemon.uplink import Uplink
from edged.dispatcher.core import Dispatcher, Limits
from edged.dispatcher.jobs.wiring import attach_jobs
from edged.dispatcher.keys import KeySync
from edged.dispatcher.membership import WARM_LINKS, Membership
from edged.dispatcher.models import ModelTable
from edged.dispatcher.operations import DispatcherOperations
from edged.dispatcher.options import Options
from edged.dispatcher.phantoms import add_phantoms
from edged.dispatcher.placement_sync import DispatcherSync
from edged.dispatcher.processes import (
    FOLLOWER_VARIABLE,
    INHERITED_FDS,
    Alone,
    Follower,
    Leader,
    add,
)
from edged.dispatcher.stages.hedging import Hedging
from edged.dispatcher.stages.placement import Placement
from edged.dispatcher.stages.relay import Relay
from edged.dispatcher.table import TableFile
from edged.net.http.model_routes import V1, ModelRoutes
from edged.net.wire import codec
from edged.net.wire import edged_pb2 as pb
from edged.net.wire.address import format_address, parse_address
from edged.net.wire.server import Server
from edged.policies import Computer, load_policy
from edged.policies.guarded import guard
from edged.system.clock import Ticker
from edged.system.cpu import CpuMeter

_MAX_DESCRIBED = 1000  # Computers in a status.


class DispatcherDaemon(Daemon):
    options: Options

    def __init__(self, options: Options, reactor: Any) -> None:
        make_policy = guard(load_policy(options["policy"], options.policy_options))
        self._follows = FOLLOWER_VARIABLE in os.environ
        self._processes = Alone()
        if self._follows:
            super().__init__(options, reactor, inherited=INHERITED_FDS)
            self._processes = Follower(self, self._own_counters)
        else:
            super().__init__(options, reactor, spares=options["processes"] - 1)
            if options["processes"] > 1:
                self._processes = Leader(self, self._own_counters)
        most_bytes = 4 * self.wire.buffers.unit
        limits = Limits(options["timeout"], options["max-calls"], most_bytes, options["attempts"])
        self.handler = self.dispatcher = Dispatcher(
            self.node, self.clock, make_policy, self.recorder, limits=limits
        )
        self.server = Server(self.role, self.wire, self.tokens, self.dispatcher, self.status)
        self.server.check_quota = self.dispatcher.check_quota
        self.services[V1] = ModelRoutes(ModelTable(self.dispatcher), self.server, self.tokens.keys)
        self.load = 0.0
        self.membership = Membership(
            self.dispatcher.endpoints,
            self.wire,
            self.connector,
            options["patience"],
            options.hops,
        )
        self.membership.on_change = self._membership_changed
        caller = f"{self.node} ({os.getpid()})" if self._follows else self.node
        self._sync = DispatcherSync(
            caller, self.dispatcher.stage(Placement).router, self.membership.is_unlinked
        )
        self.membership.on_warmth = self._sync.heard
        for address in options.computers:
            self.membership.add_fixed(address)
        self._uplink: Uplink | None = None
        self._table: TableFile | None = None
        self.tokens.keys.in_use = True
        if options["controller"]:
            join = pb.Subscribe(
                name=self.node, address=self.address, follower=self._follows, confirms=True
            )
            self._uplink = Uplink(self, options["controller"], lambda: pb.Frame(subscribe=join))
            self._sync.link = self._uplink.link
            self._uplink.observers += [self.membership, self._sync]
            keys = None
            if options["table"] or not options["no-db"]:
                path = Path(options["table"] or f"{options['db']}.table").absolute()
                keys = Path(f"{options['table'] or options['db']}.keys")
                with as_running_user(options):
                    self._table = TableFile(
                        path, options["controller"], self, self.membership.table
                    )
            with as_running_user(options):
                KeySync(self, keys, saves=not self._follows)
        self._jobs = attach_jobs(self, options, self.dispatcher, self._uplink)
        self._notices: dict[str, Offer] = {}
        self._sampler = Ticker(self.clock, 1.0, self._sample_load)
        self._record_load = self.recorder.sink("loads")
        DispatcherOperations(self.operations, self.dispatcher)
        serve_records(self.operations, self.writer, "dispatches")
        self.operations.add("daemon.show", lambda _: self._summary())
        self.operations.add("dispatcher.entrance", lambda _: self._entrance())

    @property
    def in_flight(self) -> int:
        upstream = self.dispatcher.stage(Relay).upstream
        return self.dispatcher.in_flight + (upstream.in_flight if upstream else 0)

    @property
    def problem(self) -> str:
        pools, own = self.dispatcher.endpoints.pools, "no computer is ready for calls"
        if any(pool.is_served for pool in pools.values()) or self.dispatcher.stage(Relay).is_up:
            trackers = {name: pool.failures for name, pool in pools.items()}
            own = all_failing(trackers, self.clock.seconds())
        return super().problem or own

    def takes_requests(self, name: str) -> bool | None:
        return self.dispatcher.endpoints.takes_requests(name)

    def lambda_names(self) -> list[str]:
        return list(self.dispatcher.endpoints.pools)

    def privilegedStartService(self) -> None:
        self._processes.prepare()

    def begin(self) -> None:
        if not (self._uplink or self.options.computers or self.options["phantoms"]):
            log.warn("with neither --controller nor --computer, every call will be refused")
        add_phantoms(self.dispatcher.endpoints, self.options["phantoms"] or 0)
        self.membership.start(self._table.remembered if self._table else ())
        self._membership_changed()
        if self._uplink is not None:
            self._uplink.link.connect()
        self._meter = CpuMeter(self.options["processes"], alone=self.options["processes"] == 1)
        if not self._follows:  # The first process's meter covers them all.
            self._sampler.start()
        self._processes.start()
        if self._jobs is not None:
            self._jobs.start(shared=self.options["processes"] > 1)

    def begin_draining(self) -> None:
        self.dispatcher.draining = True
        if self._jobs is not None:
            self._jobs.begin_draining()
        self._others_stopped = self._processes.stop()

    async def end(self) -> None:
        self._sampler.stop()
        self.dispatcher.stop()
        if self._uplink is not None:
            self._uplink.link.close()
        self.membership.stop()
        if self._table is not None:
            await self._table.close()
        if self._jobs is not None:
            await self._jobs.database.close()
        await self._others_stopped

    def status(self) -> dict[str, Any]:
        status = super().status()
        busy = status.pop("busy")
        computers, now = self.dispatcher.endpoints.computers, self.clock.seconds()
        return status | {
            "policy": self.options["policy"],
            "controller": self._uplink and self._uplink.link.up,
            "computer_count": len(computers),
            "computers": [
                self._describe(computer) | {"in_flight": busy.get(computer.name, 0)}
                for computer in itertools.islice(computers.values(), _MAX_DESCRIBED)
            ],
            "lost": self.membership.lost(),
            "failing": {
                name: failing
                for name, pool in self.dispatcher.endpoints.pools.items()
                if (failing := pool.failures.problem(now))
            },
        }

    def counters(self) -> dict[str, Any]:
        total: dict[str, Any] = add(self._own_counters(), self._processes.others())
        return total

    def _summary(self) -> dict[str, Any]:
        """For the web page. Unlike the status, it costs little in a large fleet."""
        cut_off = (
            name for name, each in self.membership.remotes.items() if each.down and each.cause
        )
        url, port, host = None, self.https or self.http, self.machine and self.machine.host
        is_secure = bool(self.https or (self.tls.listens and not self.machine))
        if port is not None and port.port:
            place = format_address(host, port.port) if host else port.reachable_address(None)
            url = f"{'https' if is_secure else 'http'}://{place}"
        return {
            "url": url,
            "hub": bool(host),
            "guarded": bool(self.https or self.tokens.required),
            "unreachable": list(itertools.islice(cut_off, 5)),
            "records_fault": self.writer.fault if self.writer else "",
        }

    def _own_counters(self) -> dict[str, Any]:
        dispatcher = self.dispatcher
        described = itertools.islice(dispatcher.endpoints.computers.values(), _MAX_DESCRIBED)
        return super().counters() | {
            "processes": 1,
            "load": self.load,
            **dispatcher.outcomes.counters(),
            "retries": dispatcher.retries,
            "hedges": dispatcher.stage(Hedging).hedges,
            "busy": {c.name: c.in_flight for c in described if c.in_flight},
        }

    def _entrance(self) -> dict[str, Any]:
        """Where clients reach it. A port on all addresses is at the host that it advertises."""
        host, urls = parse_address(self.address).host, []
        has_tls = self.tls.listens and not (self.machine or self.https)
        for port, is_secure in (self.https, True), (self.http, has_tls):
            if port is not None and port.port:
                at = port.reachable_address(self.options["controller"])
                if host and port.address != port.local_address:
                    at = format_address(host, port.port)
                urls.append(f"http{'s' * is_secure}://{at}")
        location = self.options["location"] or []
        return {"address": self.address if host else "", "urls": urls, "location": location}

    def _describe(self, computer: Computer) -> dict[str, Any]:
        endpoints, now = self.dispatcher.endpoints, self.clock.seconds()
        remote = self.membership.remotes.get(computer.name)
        return {
            "name": computer.name,
            "address": remote.address if remote else "",
            "reachable": computer not in endpoints.unreachable,
            "starting": bool(remote and remote.starting),
            "lambdas": list(computer.offers),
            "set_aside": [
                name for name in computer.offers if endpoints.pools[name].is_ejected(computer, now)
            ],
            "unready": [name for name, offer in computer.offers.items() if not offer.ready],
            "warm": self.dispatcher.stage(Placement).router.index.warm_on(computer.name),
            "cause": remote.cause if remote and remote.down else "",
            "load": computer.load,
            "estimates": self.dispatcher.policy.describe(computer, now),
        }

    def _membership_changed(self) -> None:
        membership = self.membership
        if membership.has_table and len(membership.remotes) > WARM_LINKS:
            self._sync.watch_controller()
        self.dispatcher.informed = not membership.awaits_fixed and (
            membership.has_table or not self._uplink
        )
        if self._table is not None and membership.has_table and not self._follows:
            self._table.save_soon()
        notices = self.dispatcher.endpoints.notices
        if notices != self._notices:
            self._notices = dict(notices)
            # If not all fit, a repeated call does more harm than a short deadline.
            offers = sorted(notices.values(), key=lambda offer: (offer.retry, offer.name))
            notice = Announcement(self.node, self.address, tuple(offers[: codec.MAX_OFFERS]))
            self.server.announce(codec.announcement_message(notice))

    def _sample_load(self) -> None:
        self.load = self._meter.sample()
        self._record_load((self.clock.seconds(), self.node, self.load, self.role, self.node))
        if self._uplink is not None:
            self._uplink.report_load(self.load)
