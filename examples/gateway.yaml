# A content owner's gateway, in front of its web server. Relative paths start at this file's folder.
# Give the clients their tokens first:  for name in crawler cache; do openssl rand -hex 32 > $name.token; done
state-dir: gateway-state

gateway:
  role: origin                              # or cache, with `token` in place of `rules`
  listen: 127.0.0.1:8080
  upstream: http://127.0.0.1:9000
  allow-plaintext: true                     # to face a network, use tls: {cert: edge.pem, key: edge.key}

  clients:
    - {name: crawler, token: {file: crawler.token}, rate: {requests: 100, per: 1s}}
    - {name: cache, token: {file: cache.token}}

  rules:                                    # the longest prefix wins; other paths are open to all
    - {path: /news/, price: {floor: 0.02, currency: USD, unit: request}}
    - {path: /video/, report-usage: true}   # cacheable, with a Response-Id to report at /usage-log
    - {path: /ads/, meter: {max-uses: 3, timeout: 60}}   # RFC 2227; the timeout is in minutes
