node: collector.ucdn.example
state-dir: collector-state

sources:
  - name: dcdn1
    transport-type: FCI.LoggingPullTransportAtomFeed
    endpoint: {feed-href: "https://127.0.0.1:PORT/feeds/ucdn1"}
    nodes: [edge1.dcdn.example]
    connect:
      tls: {ca: ca.pem, cert: collector.pem, key: collector.key}
