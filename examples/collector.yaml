# An upstream CDN's collector. Relative paths start at this file's folder.
# `cdnilog init certs` makes the certificates, and `cdnilog check -c collector.yaml --connect` tries the rest.
state-dir: collector-state

sources:
  - name: dcdn1
    transport-type: FCI.LoggingPullTransportAtomFeed
    endpoint: {feed-href: "https://localhost:8443/feeds/ucdn1"}
    hosts: ["*"]                            # the hosts that this source may report on
    connect:
      tls: {ca: ca.pem, cert: collector.pem, key: collector.key}
