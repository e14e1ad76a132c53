"""Ask a running concentrator for its status."""

import http.client
import json
from typing import Any

from protocol.errors import NetworkError, describe
from protocol.transport.address import Address, host_and_port

TIMEOUT = 10.0
MAX_REPLY_BYTES = 64 * 2**20


def fetch_status(address: Address) -> dict[str, Any]:
    where = host_and_port((address.host, address.port))
    # urllib would send this through any proxy that the environment names.
    connection = http.client.HTTPConnection(address.host, address.port, timeout=TIMEOUT)
    try:
        connection.request("GET", "/api/status")
        report: dict[str, Any] = json.loads(connection.getresponse().read(MAX_REPLY_BYTES))
        if not (isinstance(report, dict) and {"sources", "outputs", "time_reference"} <= report.keys()):
            raise ValueError
    except (http.client.HTTPException, ValueError):
        raise NetworkError(f"what answers at {where} is not a phasornet PDC's web port") from None
    except OSError as error:
        raise NetworkError(f"no PDC answers at {where}: {describe(error)}; start it with --http {where}") from None
    finally:
        connection.close()
    return report
