#!/usr/bin/env bash
# Fuzzes the parsers side by side for a time, from the project's own samples. It needs a C++ compiler.
# What each target does is in src/fuzzing.rs. Its log is left in target/fuzz, and an input that fails in target/fuzz/found.
# An input that takes 5 seconds fails too. On a busy machine, set TIMEOUT to more.
#
#   fuzz/run.sh [SECONDS [TARGET…]]
set -euo pipefail
cd "$(dirname "$0")/.."
seconds="${1:-120}"
targets=("${@:2}")
((${#targets[@]})) || targets=(access_log container document privacy sidecar text)
corpus=target/fuzz/corpus
cdnilog="${CDNILOG:-target/debug/cdnilog}"
[[ -n ${CDNILOG:-} ]] || cargo build --quiet
mkdir -p "$corpus"/{access_log,container,document,privacy,sidecar,text} target/fuzz/found

for format in formats/*; do
    server="$(basename "${format%.*}")"
    { echo "$server $(grep -v '^#' "$format" | tr '\n' ' ')" && head -3 "fixtures/$server.log"; } >"$corpus/access_log/$server"
done
{ echo && head -3 fixtures/caddy.log; } >"$corpus/access_log/caddy"
printf '\n#Fields: date time cs-uri sc-status sc-bytes\n2026-03-01 12:00:00 /a 200 1\n' >"$corpus/access_log/w3c"
for log in fixtures/logs/*.log; do
    { echo && head -8 "$log"; } >"$corpus/access_log/auto-$(basename "$log")"
done
line='192.0.2.1 - - [01/Mar/2026:12:00:00 +0000] "GET /a?b=%22 HTTP/1.1" 200 5 "-" "tv"'
for type in cdni_http_request_v1 opencaching_{standard_json,standard_csv,minimal_whitespace,protobuf}_v1; do
    "$cdnilog" convert --record-type "$type" <<<"$line" >"$corpus/container/$type"
done
"$cdnilog" convert --to tar_v1 <<<"$line" | gunzip >"$corpus/container/tar"
{ echo '{"metadata":{"record-type":"opencaching_standard_csv_v1","include-headers":["cs-hdr-Range"],"cdnilog":{"id":"a"}}}' &&
    cat "$corpus/container/opencaching_standard_csv_v1"; } >"$corpus/sidecar/csv"
printf '6e2fb550c45711e9bb97\n/v?CMCD=sid%%3D%%226e2fb550c45711e9bb97%%22\n6E2FB550C45711E9BB97' >"$corpus/privacy/session"
cp examples/*.yaml "$corpus/document/"
awk -v to="$corpus/document/manual-" '/^```/ { is_in = /yaml/; count++; next } is_in { print > (to count) }' docs/reference/*.md
split -l 1 - "$corpus/text/seed-" <<'END'
<feed xmlns="http://www.w3.org/2005/Atom" xml:base="a/"><link rel="prev-archive" href="1"/><entry><id>a</id><content src="b" type="t"/></entry></feed>
{"resource":"https://a.example/b","response_id":"c","window_start":"2026-03-01T00:00:00Z","window_end":"2026-03-02T00:00:00Z","count":2}
<https://a.example/usage>; rel="usage-log"
/a/%2e./b;c\d?CMCD=sid%3D%22e%22
s/(a+)[/b]/\1&/2gi
max-uses=3, c=1/2, timeout=5, wont-report
8.0; unit=cpm; currency=USD
%cY-%cM/%source.%id.log
2026-03-01T12:00:00.5+01:00
2001:db8::ffff:192.0.2.1
1.5h
END

# The product's lock file has the versions to fuzz.
cp Cargo.lock fuzz/
RUSTC_WRAPPER="$PWD/fuzz/instrument.sh" cargo build --release --manifest-path fuzz/Cargo.toml --target-dir target/fuzz
fuzzers=()
for target in "${targets[@]}"; do
    (time "target/fuzz/release/$target" "$corpus/$target" -artifact_prefix="target/fuzz/found/$target-" \
        -max_total_time="$seconds" -timeout="${TIMEOUT:-5}" -max_len=8192) &>"target/fuzz/$target.log" &
    fuzzers+=($!)
done
status=0
for index in "${!targets[@]}"; do
    wait "${fuzzers[index]}" || status=1
    echo "${targets[index]}: $(grep -E '^(Done|SUMMARY)' "target/fuzz/${targets[index]}.log")"
done
exit "$status"
