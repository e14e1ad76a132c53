"""Take two seconds as a pandas DataFrame, as in a notebook:  python dataframe.py [URL]"""

import sys

import pdc

url = sys.argv[1] if len(sys.argv) > 1 else "tcp://127.0.0.1:4714/1"

with pdc.subscribe(url, channels="V1") as frames:
    table = frames.window(seconds=2).to_pandas()

print(table.xs("frequency", axis="columns", level="signal").describe().T)
