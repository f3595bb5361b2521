# A collector that pulls the feed of each edge in edges.txt.
# docs/reference/containers.md says what to set first.
apiVersion: v1
kind: ConfigMap
metadata:
  name: cdnilog-collector
data:
  config.yaml: |
    node: ${POD_NAME}
    state-dir: /var/lib/cdnilog/collector
    sources:
      - name: dcdn1
        nodes: {file: edges.txt}
        transport-type: FCI.LoggingPullTransportAtomFeed
        endpoint: {feed-href: "https://{node}.dcdn.example:8443/feeds/ucdn1"}
        hosts: ["*.ucdn.example"]
        connect:
          tls: {ca: /etc/cdnilog-tls/ca.pem, cert: /etc/cdnilog-tls/collector.pem, key: /etc/cdnilog-tls/collector.key}
    admin:
      listen: 0.0.0.0:9793
  edges.txt: |
    # The name of each node that runs an edge
    edge1
---
apiVersion: v1
kind: Service
metadata:
  name: cdnilog-collector
spec:
  clusterIP: None
  # The status page is most wanted when /healthz fails.
  publishNotReadyAddresses: true
  selector: {app.kubernetes.io/name: cdnilog-collector}
  ports:
    - {name: admin, port: 9793, targetPort: admin}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: cdnilog-collector
spec:
  serviceName: cdnilog-collector
  # More than one needs a store in a bucket, or each would keep every record.
  replicas: 1
  selector:
    matchLabels: {app.kubernetes.io/name: cdnilog-collector}
  template:
    metadata:
      labels: {app.kubernetes.io/name: cdnilog-collector}
    spec:
      automountServiceAccountToken: false
      terminationGracePeriodSeconds: 15
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: cdnilog
          image: cdnilog:0.2.0
          env:
            - name: POD_NAME
              valueFrom:
                fieldRef: {fieldPath: metadata.name}
          ports:
            - {name: admin, containerPort: 9793}
          # An upgrade of the ledger may take minutes.
          startupProbe:
            tcpSocket: {port: admin}
            periodSeconds: 5
            failureThreshold: 120
          # /healthz also fails for a full disk, which a restart does not mend.
          livenessProbe:
            tcpSocket: {port: admin}
            periodSeconds: 30
          readinessProbe:
            httpGet: {path: /healthz, port: admin}
            timeoutSeconds: 5
          resources:
            requests: {cpu: 500m, memory: 256Mi}
            limits: {memory: 2Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: config, mountPath: /etc/cdnilog, readOnly: true}
            - {name: tls, mountPath: /etc/cdnilog-tls, readOnly: true}
            - {name: state, mountPath: /var/lib/cdnilog}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - name: config
          configMap: {name: cdnilog-collector}
        - name: tls
          secret: {secretName: cdnilog-collector, defaultMode: 0440}
        - name: tmp
          emptyDir: {}
  volumeClaimTemplates:
    - metadata:
        name: state
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 100Gi}
