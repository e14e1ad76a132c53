"""Follow the frequency from asyncio code, and print each change of 10 mHz:  python frequency_watch.py [URL]"""

import asyncio
import sys

import numpy as np

import pdc


async def watch(url):
    shown = 0.0
    async with pdc.subscribe(url) as frames:
        async for frame in frames:
            hertz = frame.frequency[frame.valid]
            if len(hertz) and abs(np.nanmedian(hertz) - shown) >= 0.01:
                shown = np.nanmedian(hertz)
                print(f"{frame.time}  {shown:.3f} Hz, from {len(hertz)} of {len(frame.ids)} PMUs")


asyncio.run(watch(sys.argv[1] if len(sys.argv) > 1 else "tcp://127.0.0.1:4714/1"))
