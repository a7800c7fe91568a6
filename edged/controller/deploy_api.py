"""Checks the rights of each control request, and passes it to the `Deployer` or an operation."""

from functools import partial

from edged.controller.deployer import Deployer
from edged.controller.rollout import Target
from edged.deployment.blobs import read_chunk
from edged.errors import EdgedError
from edged.net.wire import codec
from edged.net.wire import edged_pb2 as pb
from edged.net.wire.access import DEPLOY_TOKEN_VARIABLE, Right, Tokens
from edged.net.wire.control import ControlChannel
from edged.net.wire.identity import HUB
from edged.net.wire.operations import Operations
from edged.net.wire.session import Session
from edged.placement.settings import Capacity


class DeployApi:
    def __init__(self, deployer: Deployer, tokens: Tokens, operations: Operations) -> None:
        self._operations = operations
        self._deployer = deployer
        self._tokens = tokens
        self._channels: dict[Session, ControlChannel] = {}
        self._hosts: dict[Session, Target] = {}

    def channel(self, session: Session) -> ControlChannel:
        if session not in self._channels:
            self._channels[session] = ControlChannel(
                session.send_control, partial(self._answer, session)
            )
        return self._channels[session]

    def received(self, session: Session, frame: pb.Frame) -> None:
        if frame.part.more and session.right is Right.CLIENT:
            raise codec.Malformed("malformed frame: no question of a client's is so long")
        self.channel(session).received(frame)

    def closed(self, session: Session) -> None:
        host = self._hosts.pop(session, None)
        if host is not None and self._deployer.hosts.get(host.name) is host:
            del self._deployer.hosts[host.name]
        if session in self._channels:
            self._channels.pop(session).close("the connection was lost")

    async def _answer(self, session: Session, question: pb.Question) -> pb.Answer:
        deployer, channel = self._deployer, self._channels[session]
        kind, report = question.WhichOneof("body"), partial(channel.report, question)
        if kind == "operation":
            self._check_right(session, self._operations.right_for(question.operation.name))
            return await self._operations.answer(question.operation, session.actor, report, session)
        if kind == "enlist" and session.right is Right.NODE:
            return self._enlist(session, question.enlist)
        if kind == "read" and session in self._hosts:
            path = deployer.store.blobs.path(question.read.digest)
            return await read_chunk(path, question.read.offset)
        await deployer.await_members(for_hosts=kind == "deploy")
        if kind == "list":
            return await deployer.describe()
        self._check_right(session)
        if kind == "deploy":
            return await deployer.deploy(channel, question.deploy, report, session.actor)
        if kind == "rollback":
            return await deployer.roll_back(question.rollback, report, session.actor)
        if kind == "remove":
            return await deployer.remove(
                question.remove, question.delete_data, report, session.actor
            )
        if kind == "logs":
            return await deployer.logs(question.logs)
        raise EdgedError("this controller does not take that question")

    def _enlist(self, session: Session, enlist: pb.Enlist) -> pb.Answer:
        if not codec.is_name(enlist.name):
            raise EdgedError("a computer needs a printable name")
        if session.identity and enlist.name != session.identity.name:
            raise EdgedError("a machine can speak only for itself")
        capacity = Capacity(enlist.memory, frozenset(enlist.labels))
        host = Target(enlist.name, capacity, enlist.guarded, self._channels[session])
        host.is_recent = session.takes_operations
        if session in self._hosts and self._hosts[session].name != host.name:
            raise EdgedError("a connection speaks for one daemon only")
        self._hosts[session] = self._deployer.hosts[host.name] = host
        if not enlist.memory:  # A reload has taken its [deployed] away.
            del self._deployer.hosts[host.name]
        if host.guarded and not (self._tokens.required or self._tokens.deploy):
            return pb.Answer()  # Anyone may have deployed what we have.
        self._deployer.secrets.deliver([host])
        return pb.Answer(lambdas=self._deployer.store.lambdas.values())

    def _check_right(self, session: Session, needed: Right = Right.DEPLOY) -> None:
        if session.right is needed or (session.right and needed <= Right.CLIENT):
            return
        if needed is Right.NODE:
            raise EdgedError("only a daemon of the fleet may ask this")
        if session.identity and session.identity.kind == HUB:
            return
        if self._tokens.closed:
            raise EdgedError(
                "only an administrator may do this: run it on the hub, or run `edged invite"
                " --admin` there and `edged login CODE` here"
            )
        if self._tokens.deploy:
            raise EdgedError(
                "this needs the deploy token, which neither the clients' nor the nodes' replaces:"
                f" give --deploy-token-file, or set {DEPLOY_TOKEN_VARIABLE}; `edged up` keeps its"
                " own in deploy.token in its state folder"
            )
        if self._tokens.required or any(host.guarded for host in self._deployer.hosts.values()):
            raise EdgedError(
                "tokens are in use, so this needs a deploy token, and the controller has none:"
                " start it with --deploy-token-file"
            )
