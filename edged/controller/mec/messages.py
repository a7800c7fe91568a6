"""Checks the JSON that devices send, by the standard's rules for each attribute."""

import json
from collections.abc import Callable
from typing import Any

from edged.errors import EdgedError
from edged.net.wire.operations import Json
from edged.system.geography import Point, middle

MAX_BODY = 128 * 1024
MAX_NAME = 32

Check = Callable[[Any, str], Any]  # Takes a value and its path, and returns what is kept of it.


def _of(kind: Any, what: str) -> Check:
    def check(value: Any, path: str) -> Any:
        if not isinstance(value, kind) or (isinstance(value, bool) and kind is not bool):
            raise EdgedError(f"{path} must be {what}")
        return value

    return check


def _text(longest: int = MAX_BODY) -> Check:
    def check(value: Any, path: str) -> Any:
        if len(_of(str, "a string")(value, path)) > longest:
            raise EdgedError(f"{path} has at most {longest} characters")
        return value

    return check


def _list(item: Check, least: int = 0) -> Check:
    def check(value: Any, path: str) -> Any:
        if len(_of(list, "an array")(value, path)) < least:
            raise EdgedError(f"{path} must not be empty")
        return [item(each, f"{path}[{index}]") for index, each in enumerate(value)]

    return check


def _object(*required: str, **fields: Check) -> Check:
    """Other attributes are dropped."""

    def check(value: Any, path: str) -> Any:
        _of(dict, "an object")(value, path)
        if missing := [name for name in required if name not in value]:
            raise EdgedError(f"{path} lacks {missing[0]}")
        return {n: fields[n](each, f"{path}.{n}") for n, each in value.items() if n in fields}

    return check


_LOCATION = _object(
    area=_object(coordinates=_list(_list(_list(_of(int | float, "a number"))), least=1)),
    civicAddressElement=_list(_object(caType=_of(int, "an integer"), caValue=_text())),
    countryCode=_text(2),
)
_APP = {
    **dict.fromkeys(("appName", "appProvider", "appSoftVersion"), _text(MAX_NAME)),
    **dict.fromkeys(("appDVersion", "appPackageSource"), _text()),
    "appDescription": _text(128),
}
_APP_NEEDS = "appName", "appProvider", "appDVersion"
_INSTANCE = _object(appInstanceId=_text(), referenceURI=_text(), appLocation=_LOCATION)
CONTEXT = _object(
    *("appInfo", "associateDevAppId"),
    appInfo=_object(
        *(*_APP_NEEDS, "userAppInstanceInfo"),
        appDId=_text(),
        userAppInstanceInfo=_list(_INSTANCE, least=1),
        **_APP,
    ),
    associateDevAppId=_text(MAX_NAME),
    contextId=_text(MAX_NAME),
    callbackReference=_text(),
    appAutoInstantiation=_of(bool, "true or false"),
    appLocationUpdates=_of(bool, "true or false"),
)
AVAILABILITY = _object(
    *("appInfo", "associateDevAppId"),
    appInfo=_object(*_APP_NEEDS, availableLocations=_list(_object(appLocation=_LOCATION)), **_APP),
    associateDevAppId=_text(MAX_NAME),
)


def read(body: bytes, check: Check) -> Json:
    if len(body) > MAX_BODY:
        raise EdgedError(f"the body has at most {MAX_BODY} bytes")
    try:
        value = json.loads(body)
        json.dumps(value, allow_nan=False)
    except (ValueError, RecursionError) as error:
        raise EdgedError(f"the body is not JSON: {error}") from None
    checked: Json = check(value, "body")
    return checked


def centre(location: Json) -> Point | None:
    """The mean of the corners of an area's outer ring, which are GeoJSON positions."""
    rings = location.get("area", {}).get("coordinates", [[]])
    if any(len(at) < 2 or abs(at[0]) > 180 or abs(at[1]) > 90 for at in rings[0]):
        raise EdgedError("a position is [longitude, latitude], within ±180 and ±90 degrees")
    corners = dict.fromkeys((at[0], at[1]) for at in rings[0])
    return middle(corners) if corners else None


def area_around(point: Point) -> Json:
    """A square of about 200 m, since the standard has no points."""
    x, y = point
    corners = (-1, -1), (1, -1), (1, 1), (-1, 1), (-1, -1)
    ring = [
        [round(max(-180, min(180, x + dx / 1000)), 6), round(max(-90, min(90, y + dy / 1000)), 6)]
        for dx, dy in corners
    ]
    return {"area": {"coordinates": [ring]}}
