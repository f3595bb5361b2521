# docs/reference/containers.md says how to run it, and what of it is tested.
FROM rust:1.95-bookworm AS build
WORKDIR /src
COPY . .
RUN cargo build --release --locked

FROM debian:bookworm-slim
RUN apt-get update \
    && apt-get install -y --no-install-recommends ca-certificates libssl3 tzdata \
    && rm -rf /var/lib/apt/lists/*
RUN groupadd --gid 10001 cdnilog \
    && useradd --uid 10001 --gid cdnilog --home-dir /var/lib/cdnilog --shell /usr/sbin/nologin cdnilog \
    && install -d -o cdnilog -g cdnilog -m 750 /var/lib/cdnilog \
    && install -d /etc/cdnilog
COPY --from=build /src/target/release/cdnilog /usr/local/bin/cdnilog
USER 10001:10001
WORKDIR /var/lib/cdnilog
VOLUME /var/lib/cdnilog
ENTRYPOINT ["cdnilog"]
CMD ["run", "-c", "/etc/cdnilog/config.yaml"]
