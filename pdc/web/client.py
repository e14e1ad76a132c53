"""Ask a running concentrator for its status."""

import http.client
import json
from typing import Any

from protocol.errors import NetworkError, PhasornetError, describe
from protocol.transport.address import Address, host_and_port
from protocol.web.access import TOKEN_VARIABLE, read_token

TIMEOUT = 10.0
MAX_REPLY_BYTES = 64 * 2**20
_REFUSALS = {
    401: f"needs its token: set {TOKEN_VARIABLE}",
    403: "does not answer to that name: use its address, or add the name to its http_hosts",
    503: "is there, but its concentrator does not answer",
}


def fetch_status(address: Address) -> dict[str, Any]:
    where, token = host_and_port((address.host, address.port)), read_token()
    # urllib would send this through any proxy that the environment names.
    connection = http.client.HTTPConnection(address.host, address.port, timeout=TIMEOUT)
    try:
        connection.request("GET", "/api/status", headers={"Authorization": f"Bearer {token}"} if token else {})
        response = connection.getresponse()
        if response.status in _REFUSALS:
            raise PhasornetError(f"the PDC at {where} {_REFUSALS[response.status]}")
        report: dict[str, Any] = json.loads(response.read(MAX_REPLY_BYTES))
        if not (isinstance(report, dict) and {"sources", "outputs", "time_reference"} <= report.keys()):
            raise ValueError
    except (http.client.HTTPException, ValueError):
        raise NetworkError(f"what answers at {where} is not a phasornet PDC's web port") from None
    except TimeoutError:
        raise NetworkError(f"no web port answers at {where}: give what `pdc run --http` was given") from None
    except OSError as error:
        raise NetworkError(f"no PDC answers at {where}: {describe(error)}; start it with --http {where}") from None
    finally:
        connection.close()
    return report
