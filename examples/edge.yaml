# A downstream CDN's edge. Relative paths start at this file's folder.
# `cdnilog init certs` makes the certificates, and `cdnilog check -c edge.yaml` tries the rest.
state-dir: edge-state

inputs:
  - name: edge
    paths: ["/var/log/nginx/access.log*"]   # match the rotated files too
    format: auto                            # or paste the server's own line as `log-format`
    default-host: cdn.ucdn.example          # for lines that name no host

partners:
  - name: ucdn1
    hosts: ["*.ucdn.example"]               # whose requests this partner gets
    feed:                                   # served at /feeds/ucdn1
      clients: [collector.ucdn.example]     # the name in the collector's certificate
      container-metadata: {container-type: cdni_v1, interval: 300}

transforms:                                 # query strings often hold tokens
  - record-fields: [cs-uri, u-uri, cs(Referer)]
    transforms:
      - {type: MI.LoggingTransformUrlStripParams, value: {strip-params: true}}

serve:
  listen: 127.0.0.1:8443                    # 0.0.0.0:8443 to let a partner in
  base-url: https://localhost:8443
  tls: {cert: edge.pem, key: edge.key, client-ca: ca.pem}
