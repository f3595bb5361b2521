#!/usr/bin/env bash
# Builds cdnilog and its peers, and runs the benchmark. It needs what tests/servers/run.sh does, and Go.
#
#   benches/run.sh [--runs N] [CASE…]   the cases are listed by --help
set -euo pipefail
cd "$(dirname "$0")/.."
export CDNILOG_TOOLS="${CDNILOG_TOOLS:-$PWD/target/tools}"
tests/servers/run.sh --install

# The two syslog packages conflict, so both are only unpacked.
if [[ ! -d $CDNILOG_TOOLS/syslog ]]; then
    apt-get install -y -qq --no-install-recommends libivykis0 libjson-c5 libnet1 libpcre3 libwrap0 libglib2.0-0 \
        libestr0 libfastjson4 liblognorm5 >/dev/null
    packages="$(mktemp -d)"
    (cd "$packages" && apt-get download -qq syslog-ng-core rsyslog)
    for package in "$packages"/*.deb; do dpkg -x "$package" "$CDNILOG_TOOLS/syslog"; done
    rm -r "$packages"
fi
if [[ ! -x $CDNILOG_TOOLS/otel/collector ]]; then
    cp -r benches/otel "$CDNILOG_TOOLS/"
    (cd "$CDNILOG_TOOLS/otel" && go mod tidy && go build -o collector .) || echo "the OpenTelemetry Collector is left out" >&2
fi

[[ -n ${CDNILOG:-} ]] || cargo build --release --locked --quiet
export CDNILOG="${CDNILOG:-$PWD/target/release/cdnilog}"
PYTHONPATH=tests/servers exec "$CDNILOG_TOOLS/python/bin/python" benches/cases.py "$@"
