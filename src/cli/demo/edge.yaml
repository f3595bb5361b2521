node: edge1.dcdn.example
state-dir: edge-state

inputs:
  - name: edge
    paths: ["logs/access.log*"]
    format: nginx
    log-format: |
      FORMAT

partners:
  - name: ucdn1
    hosts: ["*.ucdn.example"]
    feed:
      clients: [collector.ucdn.example]
      container-metadata: {interval: 2}     # 300 is usual

serve:
  listen: 127.0.0.1:PORT
  base-url: https://127.0.0.1:PORT
  tls: {cert: edge.pem, key: edge.key, client-ca: ca.pem}
