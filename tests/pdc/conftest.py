import asyncio

import pytest

from tests.kit.network import Network


@pytest.fixture
async def net(tmp_path):
    failures = []
    asyncio.get_running_loop().set_exception_handler(lambda loop, context: failures.append(context))
    async with Network(tmp_path) as network:
        yield network
    assert not failures
