"""The hub's operations: it invites, admits, renews and removes machines and administrators."""

import ipaddress
import itertools
import json
import secrets
import time
from collections.abc import Iterable
from pathlib import Path

from twisted.internet.defer import Deferred, DeferredList

from edged.calls import Code, Response, quoted
from edged.controller.tap import ControllerDaemon
from edged.daemon.document import Document
from edged.deployment.tasks import in_background, together, uninterrupted
from edged.errors import EdgedError
from edged.files.private import write_private
from edged.files.settings import Section
from edged.fleet import certificates
from edged.fleet.certificates import Authority
from edged.fleet.codes import JoinCode
from edged.fleet.credentials import Credentials
from edged.fleet.invites import Invites
from edged.fleet.machine import Machine
from edged.fleet.ports import answers_at
from edged.net.wire import codec
from edged.net.wire import edged_pb2 as pb
from edged.net.wire.access import Right
from edged.net.wire.address import OUTBOUND, format_address, ip_version
from edged.net.wire.control import cause_of
from edged.net.wire.identity import ADMIN, HUB, MACHINE, Identity, check_name
from edged.net.wire.operations import Invocation, Json, parse_object
from edged.net.wire.session import Session
from edged.system.clock import Timer

AUTHORITY, MEMBERS, INVITES = "authority.pem", "members.json", "invites.json"
MAX_MEMBERS = 2000
_LOOPBACK = ("localhost", "127.0.0.1", "::1")
_PROBE_TIME = 1.5  # For an address that has not worked before. One that has gets three times it.


def found_hub(folder: Path, name: str, hosts: Iterable[str], lifetime: float) -> None:
    """Make the authority if there is none, and a new certificate for the hub. It blocks."""
    folder.mkdir(0o700, exist_ok=True)
    if not (folder / AUTHORITY).exists():
        write_private(folder / AUTHORITY, Authority.create())
    if name in Document(folder / MEMBERS).data.get("members", {}):
        raise EdgedError(f"a machine is called {quoted(name)}: give the hub another --name")
    authority, key = _read_authority(folder), certificates.new_key()
    who = Identity(HUB, name, HUB)
    certificate = authority.issue(who, key.public_key(), [*hosts, *_LOOPBACK], lifetime)
    Credentials.save(folder, authority.certificate, certificate, key)


def _read_authority(folder: Path) -> Authority:
    try:
        return Authority((folder / AUTHORITY).read_bytes())
    except (OSError, ValueError, TypeError):
        raise EdgedError(f"{folder / AUTHORITY} cannot be read: restore a backup") from None


class Hub:
    def __init__(
        self, controller: ControllerDaemon, machine: Machine, hosts: list[str], lifetime: float
    ) -> None:
        folder = machine.tls.credentials.folder
        self._controller = controller
        self._server = server = controller.server
        self._machine = machine
        self._hosts = [*hosts, *_LOOPBACK]
        self._lifetime = lifetime
        self._authority = _read_authority(folder)
        self._invites = Invites(Document(folder / INVITES), controller.clock)
        # `members` has a record for each name, and `revoked` the expiry of each removed id.
        self._saved = Document(folder / MEMBERS)
        self._updating = Timer(controller.clock)
        machine.tls.revoked = frozenset(self._saved.data.get("revoked", ()))
        machine.request_renewal = self._renew_own
        server.controls["join"] = self._join_received
        server.address_of = self._address_of
        server.machines.join_hub(machine.name, lambda: self._members, folder / "seen.json")
        add = controller.operations.add
        add("invite", self._invite)
        add("machines.remove", self._remove)
        add("machine.check_in", self._check_in, Right.NODE)
        add("renew", self._renew, Right.CLIENT)

    @property
    def _members(self) -> dict[str, Json]:
        members: dict[str, Json] = self._saved.data.get("members", {})
        return members

    def _address_of(self, role: str, name: str, claimed: str) -> str:
        """A machine's own word is not taken."""
        if name == self._machine.name:
            return claimed
        return str(self._members.get(name, {}).get(role, OUTBOUND))

    async def _invite(self, asked: Invocation) -> Json:
        arguments = asked.arguments.allow("admin", "expires", "uses")
        admin = arguments.boolean("admin", False)
        lifetime = arguments.duration("expires", 3600.0, positive=True, maximum=366 * 86_400)
        uses = arguments.integer("uses", 1, minimum=1, maximum=MAX_MEMBERS)
        secret = await self._invites.create(admin, lifetime, uses, asked.actor)
        kind = "an administrator" if admin else "a machine"
        self._server.registry.audit(asked.actor, "invite", f"{kind}, {uses} x, for {lifetime:g} s")
        fingerprint = certificates.fingerprint(self._authority.certificate)
        code = JoinCode(admin, fingerprint, secret, self._controller.address)
        return {"code": code.encode(), "expires": time.time() + lifetime}

    def _join_received(self, session: Session, frame: pb.Frame) -> None:
        async def answer() -> None:
            try:
                result = await self._join(session, frame.join)
                response = Response(Code.OK, json.dumps(result).encode())
            except (EdgedError, OSError) as error:
                response = Response(Code.UNAUTHORIZED, message=cause_of(error))
                if session.is_open:
                    session.warn("refused", response.message)
            session.send(*codec.response_frame(frame.id, response))
            session.close()

        session.reader.stop()  # One request for each connection.
        Deferred.fromCoroutine(answer())

    async def _join(self, session: Session, asked: pb.Operation) -> Json:
        if asked.name == "authority":
            pem = certificates.to_pem(self._authority.certificate).decode()
            return {"authority": pem, "time": time.time()}
        facts, source = Section(parse_object(asked.arguments), ""), session.transport.getPeer().host
        own = session.transport.getHost().host
        async with self._invites.use(facts.text("secret"), source) as invite:
            name = check_name(facts.text("name"))
            kind = ADMIN if invite["admin"] else MACHINE
            async with self._saved.change() as saved:
                members = saved.setdefault("members", {})
                name = self._free_name(name, facts.boolean("exact", False))
                if len(members) >= MAX_MEMBERS:
                    raise EdgedError(f"the fleet has {MAX_MEMBERS:,} members: remove some")
                members[name] = {"kind": kind, "id": secrets.token_hex(8), "host": source}
                if _is_private(stated := facts.text("host", "")):
                    members[name]["private_host"] = stated
                certificate = self._issue(name, members[name], facts.text("request"), own)
        self._server.registry.audit(invite["by"], "admit", f"{kind} {name} at {source}, invited")
        dispatcher = self._machine.daemons["dispatcher"].address
        return {"certificate": certificate, "dispatcher": dispatcher}

    def _free_name(self, name: str, exact: bool) -> str:
        """A name whose certificate has expired is free."""
        taken = {each for each, member in self._members.items() if member["until"] > time.time()}
        taken |= {self._machine.name, self._controller.node}
        if exact and name in taken:
            raise EdgedError(
                f"the name {quoted(name)} is taken: give another --name, or first run `edged"
                " machines remove` for it on the hub; the code is still valid"
            )
        numbered = (f"{name[:16] if len(name) > 55 else name}-{n}" for n in itertools.count(2))
        return next(each for each in itertools.chain([name], numbered) if each not in taken)

    def _issue(self, name: str, member: Json, request: str, own_host: str) -> str:
        """Clients such as curl go by the hosts in a certificate, so it gets none of another's."""
        hosts: list[str] = []
        if member["kind"] == MACHINE:
            others = {m["host"] for n, m in self._members.items() if n != name} - {member["host"]}
            theirs = {own_host, *self._hosts, *others}
            seen = member["host"], member.get("private_host")
            hosts = [*(host for host in seen if host and host not in theirs), *_LOOPBACK]
        who, key = Identity(member["kind"], name, member["id"]), certificates.requested_key(request)
        certificate = self._authority.issue(who, key, hosts, self._lifetime)
        member["until"] = max(member.get("until", 0), certificates.expiry(certificate))
        return certificates.to_pem(certificate).decode()

    def _member_on(self, saved: Json, session: Session | None) -> tuple[str, Json]:
        """One that joined after the backup from which we were restored is added again."""
        who = session and session.identity
        if session is None or not who or who.kind == HUB or who.id in self._machine.tls.revoked:
            raise EdgedError("this needs the certificate of a machine or an administrator")
        until = certificates.expiry(session.transport.getPeerCertificate().to_cryptography())
        new = {"kind": who.kind, "id": who.id, "until": until}
        member: Json = saved.setdefault("members", {}).setdefault(who.name, new)
        if member["id"] != who.id:
            raise EdgedError(f"the name {quoted(who.name)} now belongs to another: join again")
        member["host"] = session.transport.getPeer().host
        return who.name, member

    async def _renew(self, asked: Invocation) -> Json:
        assert asked.session is not None
        own = asked.session.transport.getHost().host
        async with self._saved.change() as saved:
            name, member = self._member_on(saved, asked.session)
            certificate = self._issue(name, member, asked.arguments.text("request"), own)
        self._server.registry.audit(asked.actor, "renew", f"the certificate of {name}")
        return {"certificate": certificate}

    async def _renew_own(self, arguments: Json) -> Json:
        key = certificates.requested_key(arguments["request"])
        who = self._machine.tls.credentials.identity
        certificate = self._authority.issue(who, key, self._hosts, self._lifetime)
        return {"certificate": certificates.to_pem(certificate).decode()}

    async def _check_in(self, asked: Invocation) -> Json:
        """Find out whether the machine's ports can be reached, and tell whoever needs to know."""
        session = asked.session
        assert session is not None and session.identity is not None
        name, host = session.identity.name, session.transport.getPeer().host
        known, roles = self._members.get(name, {}), ("computer", "dispatcher")
        ports = {role: asked.arguments.integer(role, 0, minimum=0, maximum=65535) for role in roles}
        probes = (self._probe(name, host, ports[role], known.get(role)) for role in roles)
        found = dict(zip(roles, await together(probes), strict=True))
        if not session.is_open:
            raise EdgedError("the connection was lost")
        found |= {"host": host, "id": session.identity.id}
        if not found.items() <= known.items():
            async with self._saved.change() as saved:
                self._member_on(saved, session)[1].update(found)
            self._server.readdress(name)
            if found["dispatcher"] != known.get("dispatcher", OUTBOUND):
                self._updating.set(0.05, self._update_all)
        return self._update_for(name) | {"has_moved": known.get("host") != host}

    async def _probe(self, name: str, host: str, port: int, before: str | None) -> str:
        address = format_address(host.removeprefix("::ffff:"), port)
        patience = 3 * _PROBE_TIME if address == before else _PROBE_TIME
        tls = self._machine.tls.to(name)
        is_open = port and await answers_at(self._controller, address, tls, patience)
        return address if is_open else OUTBOUND

    def _update_for(self, name: str) -> Json:
        own = self._machine.daemons["dispatcher"].address
        update = {
            "address": self._address_of("computer", name, ""),
            "dispatcher": own,
            "revoked": sorted(self._machine.tls.revoked),
        }
        if update["address"] != OUTBOUND:
            return update
        sites = {n: m.get("dispatcher", OUTBOUND) for n, m in self._members.items()}
        reachable = {site: at for site, at in sites.items() if at != OUTBOUND}
        return update | {"dispatchers": reachable | {self._machine.name: own}}

    def _update_all(self) -> Deferred[list[tuple[bool, Json]]]:
        computers = self._server.daemons.find("computer")
        others = [each for each in computers if each.name != self._machine.name]
        asked = [each.ask("machine.update", self._update_for(each.name), 2.0) for each in others]
        return DeferredList(asked, consumeErrors=True)

    async def _remove(self, asked: Invocation) -> Json:
        name = asked.arguments.allow("name").text("name")
        if name == self._machine.name:
            raise EdgedError("the hub cannot be removed; `edged machines drain` ends its computing")
        self._server.machines.check_known(name, self._members)
        return await uninterrupted(self._revoke(name, asked))

    async def _revoke(self, name: str, asked: Invocation) -> Json:
        async with self._saved.change() as saved:
            if (member := saved.get("members", {}).pop(name, None)) is None:
                raise EdgedError(f"{quoted(name)} is not a member of the fleet")
            # A connection outlasts its certificate, so an id stays for a while after that.
            revoked = saved.get("revoked", {}) | {member["id"]: member["until"]}
            since = time.time() - 366 * 86_400
            saved["revoked"] = {each: until for each, until in revoked.items() if until > since}
        self._server.registry.audit(asked.actor, "revoke", f"{member['kind']} {name}")
        self._server.expel(name)
        revoked_ids = frozenset(self._saved.data["revoked"])
        self._machine.tls.revoked = revoked_ids
        # In the next turn, since the command may have come over a connection that this ends.
        self._controller.clock.callLater(0, self._machine.tls.revoke, revoked_ids)
        updated = self._update_all()
        in_background(self._invites.cancel_from(name))
        await self._server.machines.forget(name)
        if late := sum(not ok for ok, _ in await updated):
            asked.report(f"Warning: {late} of the machines will hear of it when they reconnect")
        return {"name": name}


def _is_private(host: str) -> bool:
    return ip_version(host) is not None and ipaddress.ip_address(host).is_private
