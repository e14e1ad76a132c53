"""Give an event to a running fleet, through its control port."""

import http.client
import json

from protocol.errors import InputError, NetworkError, PhasornetError, describe
from protocol.transport.address import Address, host_and_port
from protocol.web.access import TOKEN_VARIABLE, read_token

ROUTE = "/api/event"
TIMEOUT = 10.0
MAX_REPLY_BYTES = 2**14
_REFUSALS = {
    401: f"needs its token: set {TOKEN_VARIABLE}",
    403: "does not answer to that name: use its address, or add the name to its control_hosts",
    413: "takes no event as long as that",
}


def send_event(address: Address, text: str) -> str:
    """Returns the time at which it begins."""
    where, token = host_and_port((address.host, address.port)), read_token()
    headers = {"Content-Type": "application/json"} | ({"Authorization": f"Bearer {token}"} if token else {})
    # urllib would send this through any proxy that the environment names.
    connection = http.client.HTTPConnection(address.host, address.port, timeout=TIMEOUT)
    try:
        connection.request("POST", ROUTE, json.dumps({"event": text}), headers)
        response = connection.getresponse()
        status, reply = response.status, response.read(MAX_REPLY_BYTES).decode(errors="replace").strip()
        if status not in (400, 503, *_REFUSALS):
            return str(json.loads(reply)["time"])
    except (http.client.HTTPException, ValueError, LookupError, TypeError, ConnectionResetError):
        raise NetworkError(f"what answers at {where} is not a fleet's control port") from None
    except TimeoutError:
        raise NetworkError(
            f"no control port has answered at {where} in {TIMEOUT:.0f} s: give what `pmu run --control` was given. "
            "A fleet that is held up may still take the event"
        ) from None
    except OSError as error:
        raise NetworkError(f"no fleet answers at {where}: {describe(error)}; start it with --control {where}") from None
    finally:
        connection.close()
    if status in _REFUSALS:
        raise PhasornetError(f"the fleet at {where} {_REFUSALS[status]}")
    raise InputError(reply) if status == 400 else PhasornetError(reply)
