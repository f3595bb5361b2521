#!/usr/bin/env bash
# Stands in for rustc, and has the product's own code report its coverage to the fuzzer.
# The product has no unsafe code, so a sanitiser would only slow the search.
set -euo pipefail
if [[ ${CARGO_PKG_NAME:-} == cdnilog* ]]; then
    coverage=(-level=4 -inline-8bit-counters -pc-table -trace-compares)
    exec "$@" -Cdebug-assertions -Cpasses=sancov-module "${coverage[@]/#/-Cllvm-args=-sanitizer-coverage}"
fi
exec "$@"
