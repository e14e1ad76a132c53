#!/bin/sh
# Installs phasornet in the image. It is one step of the Dockerfile, so that no layer keeps what is removed here.
set -eu

pip install --no-cache-dir --no-compile '/source[archive,kafka,nats,notify,serial]'
rm -r /source
cd "$(python -c 'import sysconfig; print(sysconfig.get_path("purelib"))')"

# The libraries' own tests, headers, notebook widgets, and Arrow's RPC and cloud stores are never used.
find numba numpy scipy pyarrow llvmlite -type d -name tests -prune -exec rm -r {} +
rm -rf pyarrow/include pyarrow/src pyarrow/*flight* pyarrow/libarrow_azure* pyarrow/libarrow_gcs* pyarrow/libarrow_s3*
rm -rf plotly/labextension plotly/package_data/widgetbundle.js /usr/local/share/jupyter

# numba trusts a cached kernel only while its source's time is the same, and a layer keeps only whole seconds.
find pdc pmu protocol -name '*.py' -exec touch -d "@$(date +%s)" {} +
python -m compileall -q pdc pmu protocol

# Running the commands compiles their kernels, and the bytecode of just those parts of the libraries that they load.
scratch=$(mktemp -d)
cd "$scratch"
pdc demo --no-browser --duration 5
pmu run --duration 1 --output frames.c37
for format in jsonl csv parquet; do pdc decode frames.c37 --output "frames.$format"; done
python -c 'from pdc.connectors.sttp.subscriber.warmup import warm_subscriber; warm_subscriber()'
python -c 'from pdc.connectors.mqtt.packets import warm_up; warm_up()'
cd /
rm -r "$scratch"

useradd --uid 10001 --user-group --no-log-init --home-dir /var/lib/phasornet --shell /usr/sbin/nologin phasornet
install -d -o phasornet -g phasornet /var/lib/phasornet
chown -R phasornet:phasornet "$NUMBA_CACHE_DIR"
