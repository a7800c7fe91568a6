from google.protobuf.internal import containers as _containers
from google.protobuf.internal import enum_type_wrapper as _enum_type_wrapper
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from collections.abc import Iterable as _Iterable, Mapping as _Mapping
from typing import ClassVar as _ClassVar, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class Code(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
    __slots__ = ()
    CODE_UNSPECIFIED: _ClassVar[Code]
    OK: _ClassVar[Code]
    UNKNOWN_LAMBDA: _ClassVar[Code]
    BAD_INPUT: _ClassVar[Code]
    OVERLOADED: _ClassVar[Code]
    DEADLINE_EXCEEDED: _ClassVar[Code]
    UNAVAILABLE: _ClassVar[Code]
    FAILED: _ClassVar[Code]
    UNAUTHORIZED: _ClassVar[Code]
    CANCELLED: _ClassVar[Code]
CODE_UNSPECIFIED: Code
OK: Code
UNKNOWN_LAMBDA: Code
BAD_INPUT: Code
OVERLOADED: Code
DEADLINE_EXCEEDED: Code
UNAVAILABLE: Code
FAILED: Code
UNAUTHORIZED: Code
CANCELLED: Code

class Frame(_message.Message):
    __slots__ = ("id", "request", "response", "hello", "welcome", "ping", "pong", "cancel", "announcement", "subscribe", "membership", "load_report", "status_request", "status", "head", "piece", "grant", "join", "dispatchers", "part", "confirmed", "watch", "warmth", "report", "orders")
    ID_FIELD_NUMBER: _ClassVar[int]
    REQUEST_FIELD_NUMBER: _ClassVar[int]
    RESPONSE_FIELD_NUMBER: _ClassVar[int]
    HELLO_FIELD_NUMBER: _ClassVar[int]
    WELCOME_FIELD_NUMBER: _ClassVar[int]
    PING_FIELD_NUMBER: _ClassVar[int]
    PONG_FIELD_NUMBER: _ClassVar[int]
    CANCEL_FIELD_NUMBER: _ClassVar[int]
    ANNOUNCEMENT_FIELD_NUMBER: _ClassVar[int]
    SUBSCRIBE_FIELD_NUMBER: _ClassVar[int]
    MEMBERSHIP_FIELD_NUMBER: _ClassVar[int]
    LOAD_REPORT_FIELD_NUMBER: _ClassVar[int]
    STATUS_REQUEST_FIELD_NUMBER: _ClassVar[int]
    STATUS_FIELD_NUMBER: _ClassVar[int]
    HEAD_FIELD_NUMBER: _ClassVar[int]
    PIECE_FIELD_NUMBER: _ClassVar[int]
    GRANT_FIELD_NUMBER: _ClassVar[int]
    JOIN_FIELD_NUMBER: _ClassVar[int]
    DISPATCHERS_FIELD_NUMBER: _ClassVar[int]
    PART_FIELD_NUMBER: _ClassVar[int]
    CONFIRMED_FIELD_NUMBER: _ClassVar[int]
    WATCH_FIELD_NUMBER: _ClassVar[int]
    WARMTH_FIELD_NUMBER: _ClassVar[int]
    REPORT_FIELD_NUMBER: _ClassVar[int]
    ORDERS_FIELD_NUMBER: _ClassVar[int]
    id: int
    request: LambdaRequest
    response: LambdaResponse
    hello: Hello
    welcome: Welcome
    ping: Empty
    pong: Empty
    cancel: Empty
    announcement: Announcement
    subscribe: Subscribe
    membership: Membership
    load_report: LoadReport
    status_request: Empty
    status: Status
    head: LambdaResponse
    piece: bytes
    grant: int
    join: Operation
    dispatchers: Dispatchers
    part: Part
    confirmed: int
    watch: Empty
    warmth: Warmth
    report: Report
    orders: Orders
    def __init__(self, id: _Optional[int] = ..., request: _Optional[_Union[LambdaRequest, _Mapping]] = ..., response: _Optional[_Union[LambdaResponse, _Mapping]] = ..., hello: _Optional[_Union[Hello, _Mapping]] = ..., welcome: _Optional[_Union[Welcome, _Mapping]] = ..., ping: _Optional[_Union[Empty, _Mapping]] = ..., pong: _Optional[_Union[Empty, _Mapping]] = ..., cancel: _Optional[_Union[Empty, _Mapping]] = ..., announcement: _Optional[_Union[Announcement, _Mapping]] = ..., subscribe: _Optional[_Union[Subscribe, _Mapping]] = ..., membership: _Optional[_Union[Membership, _Mapping]] = ..., load_report: _Optional[_Union[LoadReport, _Mapping]] = ..., status_request: _Optional[_Union[Empty, _Mapping]] = ..., status: _Optional[_Union[Status, _Mapping]] = ..., head: _Optional[_Union[LambdaResponse, _Mapping]] = ..., piece: _Optional[bytes] = ..., grant: _Optional[int] = ..., join: _Optional[_Union[Operation, _Mapping]] = ..., dispatchers: _Optional[_Union[Dispatchers, _Mapping]] = ..., part: _Optional[_Union[Part, _Mapping]] = ..., confirmed: _Optional[int] = ..., watch: _Optional[_Union[Empty, _Mapping]] = ..., warmth: _Optional[_Union[Warmth, _Mapping]] = ..., report: _Optional[_Union[Report, _Mapping]] = ..., orders: _Optional[_Union[Orders, _Mapping]] = ...) -> None: ...

class LambdaRequest(_message.Message):
    __slots__ = ("name", "input", "dry", "timeout_ms", "call_id", "no_retry", "client", "soft", "stream", "http", "chain", "inflow", "job", "background", "affinity")
    NAME_FIELD_NUMBER: _ClassVar[int]
    INPUT_FIELD_NUMBER: _ClassVar[int]
    DRY_FIELD_NUMBER: _ClassVar[int]
    TIMEOUT_MS_FIELD_NUMBER: _ClassVar[int]
    CALL_ID_FIELD_NUMBER: _ClassVar[int]
    NO_RETRY_FIELD_NUMBER: _ClassVar[int]
    CLIENT_FIELD_NUMBER: _ClassVar[int]
    SOFT_FIELD_NUMBER: _ClassVar[int]
    STREAM_FIELD_NUMBER: _ClassVar[int]
    HTTP_FIELD_NUMBER: _ClassVar[int]
    CHAIN_FIELD_NUMBER: _ClassVar[int]
    INFLOW_FIELD_NUMBER: _ClassVar[int]
    JOB_FIELD_NUMBER: _ClassVar[int]
    BACKGROUND_FIELD_NUMBER: _ClassVar[int]
    AFFINITY_FIELD_NUMBER: _ClassVar[int]
    name: str
    input: bytes
    dry: bool
    timeout_ms: int
    call_id: int
    no_retry: bool
    client: int
    soft: bool
    stream: bool
    http: Http
    chain: Chain
    inflow: Inflow
    job: JobRequest
    background: bool
    affinity: int
    def __init__(self, name: _Optional[str] = ..., input: _Optional[bytes] = ..., dry: _Optional[bool] = ..., timeout_ms: _Optional[int] = ..., call_id: _Optional[int] = ..., no_retry: _Optional[bool] = ..., client: _Optional[int] = ..., soft: _Optional[bool] = ..., stream: _Optional[bool] = ..., http: _Optional[_Union[Http, _Mapping]] = ..., chain: _Optional[_Union[Chain, _Mapping]] = ..., inflow: _Optional[_Union[Inflow, _Mapping]] = ..., job: _Optional[_Union[JobRequest, _Mapping]] = ..., background: _Optional[bool] = ..., affinity: _Optional[int] = ...) -> None: ...

class JobRequest(_message.Message):
    __slots__ = ("action", "name", "id", "wait", "idempotency_key", "callback_url", "timeout", "no_retry")
    ACTION_FIELD_NUMBER: _ClassVar[int]
    NAME_FIELD_NUMBER: _ClassVar[int]
    ID_FIELD_NUMBER: _ClassVar[int]
    WAIT_FIELD_NUMBER: _ClassVar[int]
    IDEMPOTENCY_KEY_FIELD_NUMBER: _ClassVar[int]
    CALLBACK_URL_FIELD_NUMBER: _ClassVar[int]
    TIMEOUT_FIELD_NUMBER: _ClassVar[int]
    NO_RETRY_FIELD_NUMBER: _ClassVar[int]
    action: str
    name: str
    id: int
    wait: float
    idempotency_key: str
    callback_url: str
    timeout: float
    no_retry: bool
    def __init__(self, action: _Optional[str] = ..., name: _Optional[str] = ..., id: _Optional[int] = ..., wait: _Optional[float] = ..., idempotency_key: _Optional[str] = ..., callback_url: _Optional[str] = ..., timeout: _Optional[float] = ..., no_retry: _Optional[bool] = ...) -> None: ...

class Chain(_message.Message):
    __slots__ = ("parent_id", "callers")
    PARENT_ID_FIELD_NUMBER: _ClassVar[int]
    CALLERS_FIELD_NUMBER: _ClassVar[int]
    parent_id: int
    callers: _containers.RepeatedScalarFieldContainer[str]
    def __init__(self, parent_id: _Optional[int] = ..., callers: _Optional[_Iterable[str]] = ...) -> None: ...

class Inflow(_message.Message):
    __slots__ = ("length", "websocket")
    LENGTH_FIELD_NUMBER: _ClassVar[int]
    WEBSOCKET_FIELD_NUMBER: _ClassVar[int]
    length: int
    websocket: bool
    def __init__(self, length: _Optional[int] = ..., websocket: _Optional[bool] = ...) -> None: ...

class Http(_message.Message):
    __slots__ = ("method", "target", "headers")
    METHOD_FIELD_NUMBER: _ClassVar[int]
    TARGET_FIELD_NUMBER: _ClassVar[int]
    HEADERS_FIELD_NUMBER: _ClassVar[int]
    method: bytes
    target: bytes
    headers: bytes
    def __init__(self, method: _Optional[bytes] = ..., target: _Optional[bytes] = ..., headers: _Optional[bytes] = ...) -> None: ...

class LambdaResponse(_message.Message):
    __slots__ = ("code", "output", "responder", "processing_time", "load", "message", "estimate", "service_time", "backlog", "present", "peers", "rivals", "served", "room", "cores", "not_run", "final", "status", "headers", "length", "cold_start", "suspect")
    CODE_FIELD_NUMBER: _ClassVar[int]
    OUTPUT_FIELD_NUMBER: _ClassVar[int]
    RESPONDER_FIELD_NUMBER: _ClassVar[int]
    PROCESSING_TIME_FIELD_NUMBER: _ClassVar[int]
    LOAD_FIELD_NUMBER: _ClassVar[int]
    MESSAGE_FIELD_NUMBER: _ClassVar[int]
    ESTIMATE_FIELD_NUMBER: _ClassVar[int]
    SERVICE_TIME_FIELD_NUMBER: _ClassVar[int]
    BACKLOG_FIELD_NUMBER: _ClassVar[int]
    PRESENT_FIELD_NUMBER: _ClassVar[int]
    PEERS_FIELD_NUMBER: _ClassVar[int]
    RIVALS_FIELD_NUMBER: _ClassVar[int]
    SERVED_FIELD_NUMBER: _ClassVar[int]
    ROOM_FIELD_NUMBER: _ClassVar[int]
    CORES_FIELD_NUMBER: _ClassVar[int]
    NOT_RUN_FIELD_NUMBER: _ClassVar[int]
    FINAL_FIELD_NUMBER: _ClassVar[int]
    STATUS_FIELD_NUMBER: _ClassVar[int]
    HEADERS_FIELD_NUMBER: _ClassVar[int]
    LENGTH_FIELD_NUMBER: _ClassVar[int]
    COLD_START_FIELD_NUMBER: _ClassVar[int]
    SUSPECT_FIELD_NUMBER: _ClassVar[int]
    code: Code
    output: bytes
    responder: str
    processing_time: float
    load: float
    message: str
    estimate: float
    service_time: float
    backlog: float
    present: int
    peers: int
    rivals: int
    served: int
    room: int
    cores: int
    not_run: bool
    final: bool
    status: int
    headers: bytes
    length: int
    cold_start: float
    suspect: bool
    def __init__(self, code: _Optional[_Union[Code, str]] = ..., output: _Optional[bytes] = ..., responder: _Optional[str] = ..., processing_time: _Optional[float] = ..., load: _Optional[float] = ..., message: _Optional[str] = ..., estimate: _Optional[float] = ..., service_time: _Optional[float] = ..., backlog: _Optional[float] = ..., present: _Optional[int] = ..., peers: _Optional[int] = ..., rivals: _Optional[int] = ..., served: _Optional[int] = ..., room: _Optional[int] = ..., cores: _Optional[int] = ..., not_run: _Optional[bool] = ..., final: _Optional[bool] = ..., status: _Optional[int] = ..., headers: _Optional[bytes] = ..., length: _Optional[int] = ..., cold_start: _Optional[float] = ..., suspect: _Optional[bool] = ...) -> None: ...

class Empty(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class Hello(_message.Message):
    __slots__ = ("token", "name", "max_frame", "operations", "discovers")
    TOKEN_FIELD_NUMBER: _ClassVar[int]
    NAME_FIELD_NUMBER: _ClassVar[int]
    MAX_FRAME_FIELD_NUMBER: _ClassVar[int]
    OPERATIONS_FIELD_NUMBER: _ClassVar[int]
    DISCOVERS_FIELD_NUMBER: _ClassVar[int]
    token: str
    name: str
    max_frame: int
    operations: bool
    discovers: bool
    def __init__(self, token: _Optional[str] = ..., name: _Optional[str] = ..., max_frame: _Optional[int] = ..., operations: _Optional[bool] = ..., discovers: _Optional[bool] = ...) -> None: ...

class Dispatchers(_message.Message):
    __slots__ = ("addresses",)
    ADDRESSES_FIELD_NUMBER: _ClassVar[int]
    addresses: _containers.RepeatedScalarFieldContainer[str]
    def __init__(self, addresses: _Optional[_Iterable[str]] = ...) -> None: ...

class Welcome(_message.Message):
    __slots__ = ("name", "role", "announcement", "max_frame", "deploys", "placement", "http", "inflow")
    NAME_FIELD_NUMBER: _ClassVar[int]
    ROLE_FIELD_NUMBER: _ClassVar[int]
    ANNOUNCEMENT_FIELD_NUMBER: _ClassVar[int]
    MAX_FRAME_FIELD_NUMBER: _ClassVar[int]
    DEPLOYS_FIELD_NUMBER: _ClassVar[int]
    PLACEMENT_FIELD_NUMBER: _ClassVar[int]
    HTTP_FIELD_NUMBER: _ClassVar[int]
    INFLOW_FIELD_NUMBER: _ClassVar[int]
    name: str
    role: str
    announcement: Announcement
    max_frame: int
    deploys: bool
    placement: str
    http: bool
    inflow: bool
    def __init__(self, name: _Optional[str] = ..., role: _Optional[str] = ..., announcement: _Optional[_Union[Announcement, _Mapping]] = ..., max_frame: _Optional[int] = ..., deploys: _Optional[bool] = ..., placement: _Optional[str] = ..., http: _Optional[bool] = ..., inflow: _Optional[bool] = ...) -> None: ...

class Offer(_message.Message):
    __slots__ = ("name", "cores", "workers", "no_retry", "http", "timeout", "revision", "unready", "footprint", "start_up", "hedge", "models")
    NAME_FIELD_NUMBER: _ClassVar[int]
    CORES_FIELD_NUMBER: _ClassVar[int]
    WORKERS_FIELD_NUMBER: _ClassVar[int]
    NO_RETRY_FIELD_NUMBER: _ClassVar[int]
    HTTP_FIELD_NUMBER: _ClassVar[int]
    TIMEOUT_FIELD_NUMBER: _ClassVar[int]
    REVISION_FIELD_NUMBER: _ClassVar[int]
    UNREADY_FIELD_NUMBER: _ClassVar[int]
    FOOTPRINT_FIELD_NUMBER: _ClassVar[int]
    START_UP_FIELD_NUMBER: _ClassVar[int]
    HEDGE_FIELD_NUMBER: _ClassVar[int]
    MODELS_FIELD_NUMBER: _ClassVar[int]
    name: str
    cores: float
    workers: int
    no_retry: bool
    http: bool
    timeout: float
    revision: int
    unready: bool
    footprint: int
    start_up: float
    hedge: bool
    models: _containers.RepeatedScalarFieldContainer[str]
    def __init__(self, name: _Optional[str] = ..., cores: _Optional[float] = ..., workers: _Optional[int] = ..., no_retry: _Optional[bool] = ..., http: _Optional[bool] = ..., timeout: _Optional[float] = ..., revision: _Optional[int] = ..., unready: _Optional[bool] = ..., footprint: _Optional[int] = ..., start_up: _Optional[float] = ..., hedge: _Optional[bool] = ..., models: _Optional[_Iterable[str]] = ...) -> None: ...

class Announcement(_message.Message):
    __slots__ = ("name", "address", "offers", "starting", "stays")
    NAME_FIELD_NUMBER: _ClassVar[int]
    ADDRESS_FIELD_NUMBER: _ClassVar[int]
    OFFERS_FIELD_NUMBER: _ClassVar[int]
    STARTING_FIELD_NUMBER: _ClassVar[int]
    STAYS_FIELD_NUMBER: _ClassVar[int]
    name: str
    address: str
    offers: _containers.RepeatedCompositeFieldContainer[Offer]
    starting: bool
    stays: bool
    def __init__(self, name: _Optional[str] = ..., address: _Optional[str] = ..., offers: _Optional[_Iterable[_Union[Offer, _Mapping]]] = ..., starting: _Optional[bool] = ..., stays: _Optional[bool] = ...) -> None: ...

class Subscribe(_message.Message):
    __slots__ = ("name", "address", "follower", "confirms", "portless")
    NAME_FIELD_NUMBER: _ClassVar[int]
    ADDRESS_FIELD_NUMBER: _ClassVar[int]
    FOLLOWER_FIELD_NUMBER: _ClassVar[int]
    CONFIRMS_FIELD_NUMBER: _ClassVar[int]
    PORTLESS_FIELD_NUMBER: _ClassVar[int]
    name: str
    address: str
    follower: bool
    confirms: bool
    portless: bool
    def __init__(self, name: _Optional[str] = ..., address: _Optional[str] = ..., follower: _Optional[bool] = ..., confirms: _Optional[bool] = ..., portless: _Optional[bool] = ...) -> None: ...

class Membership(_message.Message):
    __slots__ = ("first_part", "joined", "left", "lost", "last_part", "floors", "confirm")
    class FloorsEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: int
        def __init__(self, key: _Optional[str] = ..., value: _Optional[int] = ...) -> None: ...
    FIRST_PART_FIELD_NUMBER: _ClassVar[int]
    JOINED_FIELD_NUMBER: _ClassVar[int]
    LEFT_FIELD_NUMBER: _ClassVar[int]
    LOST_FIELD_NUMBER: _ClassVar[int]
    LAST_PART_FIELD_NUMBER: _ClassVar[int]
    FLOORS_FIELD_NUMBER: _ClassVar[int]
    CONFIRM_FIELD_NUMBER: _ClassVar[int]
    first_part: bool
    joined: _containers.RepeatedCompositeFieldContainer[Announcement]
    left: _containers.RepeatedScalarFieldContainer[str]
    lost: _containers.RepeatedScalarFieldContainer[str]
    last_part: bool
    floors: _containers.ScalarMap[str, int]
    confirm: int
    def __init__(self, first_part: _Optional[bool] = ..., joined: _Optional[_Iterable[_Union[Announcement, _Mapping]]] = ..., left: _Optional[_Iterable[str]] = ..., lost: _Optional[_Iterable[str]] = ..., last_part: _Optional[bool] = ..., floors: _Optional[_Mapping[str, int]] = ..., confirm: _Optional[int] = ...) -> None: ...

class LoadReport(_message.Message):
    __slots__ = ("load", "in_flight")
    LOAD_FIELD_NUMBER: _ClassVar[int]
    IN_FLIGHT_FIELD_NUMBER: _ClassVar[int]
    load: float
    in_flight: int
    def __init__(self, load: _Optional[float] = ..., in_flight: _Optional[int] = ...) -> None: ...

class Status(_message.Message):
    __slots__ = ("json",)
    JSON_FIELD_NUMBER: _ClassVar[int]
    json: str
    def __init__(self, json: _Optional[str] = ...) -> None: ...

class Part(_message.Message):
    __slots__ = ("data", "more")
    DATA_FIELD_NUMBER: _ClassVar[int]
    MORE_FIELD_NUMBER: _ClassVar[int]
    data: bytes
    more: bool
    def __init__(self, data: _Optional[bytes] = ..., more: _Optional[bool] = ...) -> None: ...

class Exchange(_message.Message):
    __slots__ = ("question", "answer", "withdrawn")
    QUESTION_FIELD_NUMBER: _ClassVar[int]
    ANSWER_FIELD_NUMBER: _ClassVar[int]
    WITHDRAWN_FIELD_NUMBER: _ClassVar[int]
    question: Question
    answer: Answer
    withdrawn: int
    def __init__(self, question: _Optional[_Union[Question, _Mapping]] = ..., answer: _Optional[_Union[Answer, _Mapping]] = ..., withdrawn: _Optional[int] = ...) -> None: ...

class Question(_message.Message):
    __slots__ = ("id", "deploy", "rollback", "remove", "list", "logs", "enlist", "trial", "prepare", "serve", "forget", "read", "operation", "chunk", "delete_data", "only")
    ID_FIELD_NUMBER: _ClassVar[int]
    DEPLOY_FIELD_NUMBER: _ClassVar[int]
    ROLLBACK_FIELD_NUMBER: _ClassVar[int]
    REMOVE_FIELD_NUMBER: _ClassVar[int]
    LIST_FIELD_NUMBER: _ClassVar[int]
    LOGS_FIELD_NUMBER: _ClassVar[int]
    ENLIST_FIELD_NUMBER: _ClassVar[int]
    TRIAL_FIELD_NUMBER: _ClassVar[int]
    PREPARE_FIELD_NUMBER: _ClassVar[int]
    SERVE_FIELD_NUMBER: _ClassVar[int]
    FORGET_FIELD_NUMBER: _ClassVar[int]
    READ_FIELD_NUMBER: _ClassVar[int]
    OPERATION_FIELD_NUMBER: _ClassVar[int]
    CHUNK_FIELD_NUMBER: _ClassVar[int]
    DELETE_DATA_FIELD_NUMBER: _ClassVar[int]
    ONLY_FIELD_NUMBER: _ClassVar[int]
    id: int
    deploy: Upload
    rollback: str
    remove: str
    list: Empty
    logs: Logs
    enlist: Enlist
    trial: Catalogue
    prepare: Catalogue
    serve: Catalogue
    forget: Catalogue
    read: Read
    operation: Operation
    chunk: bytes
    delete_data: bool
    only: str
    def __init__(self, id: _Optional[int] = ..., deploy: _Optional[_Union[Upload, _Mapping]] = ..., rollback: _Optional[str] = ..., remove: _Optional[str] = ..., list: _Optional[_Union[Empty, _Mapping]] = ..., logs: _Optional[_Union[Logs, _Mapping]] = ..., enlist: _Optional[_Union[Enlist, _Mapping]] = ..., trial: _Optional[_Union[Catalogue, _Mapping]] = ..., prepare: _Optional[_Union[Catalogue, _Mapping]] = ..., serve: _Optional[_Union[Catalogue, _Mapping]] = ..., forget: _Optional[_Union[Catalogue, _Mapping]] = ..., read: _Optional[_Union[Read, _Mapping]] = ..., operation: _Optional[_Union[Operation, _Mapping]] = ..., chunk: _Optional[bytes] = ..., delete_data: _Optional[bool] = ..., only: _Optional[str] = ...) -> None: ...

class Answer(_message.Message):
    __slots__ = ("id", "progress", "error", "lambdas", "printed", "data", "size", "data_sizes")
    class DataSizesEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: int
        def __init__(self, key: _Optional[str] = ..., value: _Optional[int] = ...) -> None: ...
    ID_FIELD_NUMBER: _ClassVar[int]
    PROGRESS_FIELD_NUMBER: _ClassVar[int]
    ERROR_FIELD_NUMBER: _ClassVar[int]
    LAMBDAS_FIELD_NUMBER: _ClassVar[int]
    PRINTED_FIELD_NUMBER: _ClassVar[int]
    DATA_FIELD_NUMBER: _ClassVar[int]
    SIZE_FIELD_NUMBER: _ClassVar[int]
    DATA_SIZES_FIELD_NUMBER: _ClassVar[int]
    id: int
    progress: str
    error: str
    lambdas: _containers.RepeatedCompositeFieldContainer[Deployed]
    printed: _containers.RepeatedCompositeFieldContainer[Printed]
    data: bytes
    size: int
    data_sizes: _containers.ScalarMap[str, int]
    def __init__(self, id: _Optional[int] = ..., progress: _Optional[str] = ..., error: _Optional[str] = ..., lambdas: _Optional[_Iterable[_Union[Deployed, _Mapping]]] = ..., printed: _Optional[_Iterable[_Union[Printed, _Mapping]]] = ..., data: _Optional[bytes] = ..., size: _Optional[int] = ..., data_sizes: _Optional[_Mapping[str, int]] = ...) -> None: ...

class Operation(_message.Message):
    __slots__ = ("name", "arguments")
    NAME_FIELD_NUMBER: _ClassVar[int]
    ARGUMENTS_FIELD_NUMBER: _ClassVar[int]
    name: str
    arguments: bytes
    def __init__(self, name: _Optional[str] = ..., arguments: _Optional[bytes] = ...) -> None: ...

class Upload(_message.Message):
    __slots__ = ("version", "size", "cold")
    VERSION_FIELD_NUMBER: _ClassVar[int]
    SIZE_FIELD_NUMBER: _ClassVar[int]
    COLD_FIELD_NUMBER: _ClassVar[int]
    version: str
    size: int
    cold: bool
    def __init__(self, version: _Optional[str] = ..., size: _Optional[int] = ..., cold: _Optional[bool] = ...) -> None: ...

class Read(_message.Message):
    __slots__ = ("digest", "offset")
    DIGEST_FIELD_NUMBER: _ClassVar[int]
    OFFSET_FIELD_NUMBER: _ClassVar[int]
    digest: str
    offset: int
    def __init__(self, digest: _Optional[str] = ..., offset: _Optional[int] = ...) -> None: ...

class Enlist(_message.Message):
    __slots__ = ("name", "labels", "memory", "guarded")
    NAME_FIELD_NUMBER: _ClassVar[int]
    LABELS_FIELD_NUMBER: _ClassVar[int]
    MEMORY_FIELD_NUMBER: _ClassVar[int]
    GUARDED_FIELD_NUMBER: _ClassVar[int]
    name: str
    labels: _containers.RepeatedScalarFieldContainer[str]
    memory: int
    guarded: bool
    def __init__(self, name: _Optional[str] = ..., labels: _Optional[_Iterable[str]] = ..., memory: _Optional[int] = ..., guarded: _Optional[bool] = ...) -> None: ...

class Deployed(_message.Message):
    __slots__ = ("name", "version", "revision", "earlier", "needs", "warm", "footprint", "start_up", "http", "overlap", "cold", "delete_data", "secrets", "schedule", "timezone", "every", "models", "served_on", "warm_on", "troubles", "restarts", "last_restarts")
    class TroublesEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: str
        def __init__(self, key: _Optional[str] = ..., value: _Optional[str] = ...) -> None: ...
    class RestartsEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: int
        def __init__(self, key: _Optional[str] = ..., value: _Optional[int] = ...) -> None: ...
    class LastRestartsEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: str
        def __init__(self, key: _Optional[str] = ..., value: _Optional[str] = ...) -> None: ...
    NAME_FIELD_NUMBER: _ClassVar[int]
    VERSION_FIELD_NUMBER: _ClassVar[int]
    REVISION_FIELD_NUMBER: _ClassVar[int]
    EARLIER_FIELD_NUMBER: _ClassVar[int]
    NEEDS_FIELD_NUMBER: _ClassVar[int]
    WARM_FIELD_NUMBER: _ClassVar[int]
    FOOTPRINT_FIELD_NUMBER: _ClassVar[int]
    START_UP_FIELD_NUMBER: _ClassVar[int]
    HTTP_FIELD_NUMBER: _ClassVar[int]
    OVERLAP_FIELD_NUMBER: _ClassVar[int]
    COLD_FIELD_NUMBER: _ClassVar[int]
    DELETE_DATA_FIELD_NUMBER: _ClassVar[int]
    SECRETS_FIELD_NUMBER: _ClassVar[int]
    SCHEDULE_FIELD_NUMBER: _ClassVar[int]
    TIMEZONE_FIELD_NUMBER: _ClassVar[int]
    EVERY_FIELD_NUMBER: _ClassVar[int]
    MODELS_FIELD_NUMBER: _ClassVar[int]
    SERVED_ON_FIELD_NUMBER: _ClassVar[int]
    WARM_ON_FIELD_NUMBER: _ClassVar[int]
    TROUBLES_FIELD_NUMBER: _ClassVar[int]
    RESTARTS_FIELD_NUMBER: _ClassVar[int]
    LAST_RESTARTS_FIELD_NUMBER: _ClassVar[int]
    name: str
    version: str
    revision: int
    earlier: _containers.RepeatedScalarFieldContainer[str]
    needs: _containers.RepeatedScalarFieldContainer[str]
    warm: int
    footprint: int
    start_up: float
    http: bool
    overlap: int
    cold: bool
    delete_data: bool
    secrets: _containers.RepeatedScalarFieldContainer[str]
    schedule: str
    timezone: str
    every: float
    models: _containers.RepeatedScalarFieldContainer[str]
    served_on: _containers.RepeatedScalarFieldContainer[str]
    warm_on: _containers.RepeatedScalarFieldContainer[str]
    troubles: _containers.ScalarMap[str, str]
    restarts: _containers.ScalarMap[str, int]
    last_restarts: _containers.ScalarMap[str, str]
    def __init__(self, name: _Optional[str] = ..., version: _Optional[str] = ..., revision: _Optional[int] = ..., earlier: _Optional[_Iterable[str]] = ..., needs: _Optional[_Iterable[str]] = ..., warm: _Optional[int] = ..., footprint: _Optional[int] = ..., start_up: _Optional[float] = ..., http: _Optional[bool] = ..., overlap: _Optional[int] = ..., cold: _Optional[bool] = ..., delete_data: _Optional[bool] = ..., secrets: _Optional[_Iterable[str]] = ..., schedule: _Optional[str] = ..., timezone: _Optional[str] = ..., every: _Optional[float] = ..., models: _Optional[_Iterable[str]] = ..., served_on: _Optional[_Iterable[str]] = ..., warm_on: _Optional[_Iterable[str]] = ..., troubles: _Optional[_Mapping[str, str]] = ..., restarts: _Optional[_Mapping[str, int]] = ..., last_restarts: _Optional[_Mapping[str, str]] = ...) -> None: ...

class Catalogue(_message.Message):
    __slots__ = ("lambdas", "versions")
    class Version(_message.Message):
        __slots__ = ("blobs",)
        class BlobsEntry(_message.Message):
            __slots__ = ("key", "value")
            KEY_FIELD_NUMBER: _ClassVar[int]
            VALUE_FIELD_NUMBER: _ClassVar[int]
            key: str
            value: int
            def __init__(self, key: _Optional[str] = ..., value: _Optional[int] = ...) -> None: ...
        BLOBS_FIELD_NUMBER: _ClassVar[int]
        blobs: _containers.ScalarMap[str, int]
        def __init__(self, blobs: _Optional[_Mapping[str, int]] = ...) -> None: ...
    class VersionsEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: Catalogue.Version
        def __init__(self, key: _Optional[str] = ..., value: _Optional[_Union[Catalogue.Version, _Mapping]] = ...) -> None: ...
    LAMBDAS_FIELD_NUMBER: _ClassVar[int]
    VERSIONS_FIELD_NUMBER: _ClassVar[int]
    lambdas: _containers.RepeatedCompositeFieldContainer[Deployed]
    versions: _containers.MessageMap[str, Catalogue.Version]
    def __init__(self, lambdas: _Optional[_Iterable[_Union[Deployed, _Mapping]]] = ..., versions: _Optional[_Mapping[str, Catalogue.Version]] = ...) -> None: ...

class Logs(_message.Message):
    __slots__ = ("name", "after")
    class AfterEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: int
        def __init__(self, key: _Optional[str] = ..., value: _Optional[int] = ...) -> None: ...
    NAME_FIELD_NUMBER: _ClassVar[int]
    AFTER_FIELD_NUMBER: _ClassVar[int]
    name: str
    after: _containers.ScalarMap[str, int]
    def __init__(self, name: _Optional[str] = ..., after: _Optional[_Mapping[str, int]] = ...) -> None: ...

class Printed(_message.Message):
    __slots__ = ("computer", "number", "time", "version", "text")
    COMPUTER_FIELD_NUMBER: _ClassVar[int]
    NUMBER_FIELD_NUMBER: _ClassVar[int]
    TIME_FIELD_NUMBER: _ClassVar[int]
    VERSION_FIELD_NUMBER: _ClassVar[int]
    TEXT_FIELD_NUMBER: _ClassVar[int]
    computer: str
    number: int
    time: float
    version: str
    text: str
    def __init__(self, computer: _Optional[str] = ..., number: _Optional[int] = ..., time: _Optional[float] = ..., version: _Optional[str] = ..., text: _Optional[str] = ...) -> None: ...

class Warmth(_message.Message):
    __slots__ = ("computer", "memory", "labels", "held")
    class Held(_message.Message):
        __slots__ = ("name", "footprint", "start_up", "worth", "ready", "busy", "order")
        NAME_FIELD_NUMBER: _ClassVar[int]
        FOOTPRINT_FIELD_NUMBER: _ClassVar[int]
        START_UP_FIELD_NUMBER: _ClassVar[int]
        WORTH_FIELD_NUMBER: _ClassVar[int]
        READY_FIELD_NUMBER: _ClassVar[int]
        BUSY_FIELD_NUMBER: _ClassVar[int]
        ORDER_FIELD_NUMBER: _ClassVar[int]
        name: str
        footprint: int
        start_up: float
        worth: float
        ready: bool
        busy: bool
        order: Order
        def __init__(self, name: _Optional[str] = ..., footprint: _Optional[int] = ..., start_up: _Optional[float] = ..., worth: _Optional[float] = ..., ready: _Optional[bool] = ..., busy: _Optional[bool] = ..., order: _Optional[_Union[Order, _Mapping]] = ...) -> None: ...
    COMPUTER_FIELD_NUMBER: _ClassVar[int]
    MEMORY_FIELD_NUMBER: _ClassVar[int]
    LABELS_FIELD_NUMBER: _ClassVar[int]
    HELD_FIELD_NUMBER: _ClassVar[int]
    computer: str
    memory: int
    labels: _containers.RepeatedScalarFieldContainer[str]
    held: _containers.RepeatedCompositeFieldContainer[Warmth.Held]
    def __init__(self, computer: _Optional[str] = ..., memory: _Optional[int] = ..., labels: _Optional[_Iterable[str]] = ..., held: _Optional[_Iterable[_Union[Warmth.Held, _Mapping]]] = ...) -> None: ...

class Report(_message.Message):
    __slots__ = ("dispatcher", "uses", "distances")
    class Use(_message.Message):
        __slots__ = ("name", "calls", "ago", "load")
        NAME_FIELD_NUMBER: _ClassVar[int]
        CALLS_FIELD_NUMBER: _ClassVar[int]
        AGO_FIELD_NUMBER: _ClassVar[int]
        LOAD_FIELD_NUMBER: _ClassVar[int]
        name: str
        calls: int
        ago: float
        load: float
        def __init__(self, name: _Optional[str] = ..., calls: _Optional[int] = ..., ago: _Optional[float] = ..., load: _Optional[float] = ...) -> None: ...
    class DistancesEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: float
        def __init__(self, key: _Optional[str] = ..., value: _Optional[float] = ...) -> None: ...
    DISPATCHER_FIELD_NUMBER: _ClassVar[int]
    USES_FIELD_NUMBER: _ClassVar[int]
    DISTANCES_FIELD_NUMBER: _ClassVar[int]
    dispatcher: str
    uses: _containers.RepeatedCompositeFieldContainer[Report.Use]
    distances: _containers.ScalarMap[str, float]
    def __init__(self, dispatcher: _Optional[str] = ..., uses: _Optional[_Iterable[_Union[Report.Use, _Mapping]]] = ..., distances: _Optional[_Mapping[str, float]] = ...) -> None: ...

class Order(_message.Message):
    __slots__ = ("name", "worth", "hold", "stay")
    NAME_FIELD_NUMBER: _ClassVar[int]
    WORTH_FIELD_NUMBER: _ClassVar[int]
    HOLD_FIELD_NUMBER: _ClassVar[int]
    STAY_FIELD_NUMBER: _ClassVar[int]
    name: str
    worth: float
    hold: bool
    stay: float
    def __init__(self, name: _Optional[str] = ..., worth: _Optional[float] = ..., hold: _Optional[bool] = ..., stay: _Optional[float] = ...) -> None: ...

class Orders(_message.Message):
    __slots__ = ("orders",)
    ORDERS_FIELD_NUMBER: _ClassVar[int]
    orders: _containers.RepeatedCompositeFieldContainer[Order]
    def __init__(self, orders: _Optional[_Iterable[_Union[Order, _Mapping]]] = ...) -> None: ...
