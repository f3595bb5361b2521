# An edge on each node. It reads ingress-nginx's log, and serves its feed on the node's port 8443.
# docs/reference/containers.md says what to set first.
apiVersion: v1
kind: ConfigMap
metadata:
  name: cdnilog-edge
data:
  config.yaml: |
    node: ${NODE_NAME}
    state-dir: /var/lib/cdnilog
    inputs:
      - name: ingress
        paths: ["/var/log/pods/ingress-nginx_*/controller/*.log*"]
        format: ingress-nginx
        default-host: cdn.ucdn.example
    partners:
      - name: ucdn1
        hosts: ["*.ucdn.example"]
        feed: {clients: [collector.ucdn.example]}
    transforms:
      - record-fields: [cs-uri, u-uri, cs(Referer)]
        transforms:
          - {type: MI.LoggingTransformUrlStripParams, value: {strip-params: true}}
    serve:
      listen: 0.0.0.0:8443
      base-url: https://${NODE_NAME}.dcdn.example:8443
      tls: {cert: /etc/cdnilog-tls/edge.pem, key: /etc/cdnilog-tls/edge.key, client-ca: /etc/cdnilog-tls/ca.pem}
    admin:
      listen: 0.0.0.0:9793
---
apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: cdnilog-edge
spec:
  selector:
    matchLabels: {app.kubernetes.io/name: cdnilog-edge}
  # One process has the state folder, so the old pod must end before the new one starts.
  updateStrategy:
    type: RollingUpdate
    rollingUpdate: {maxSurge: 0, maxUnavailable: 10%}
  template:
    metadata:
      labels: {app.kubernetes.io/name: cdnilog-edge}
    spec:
      automountServiceAccountToken: false
      terminationGracePeriodSeconds: 15
      # Pods' logs and a hostPath folder belong to root.
      securityContext:
        runAsUser: 0
        runAsGroup: 0
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: cdnilog
          image: cdnilog:0.2.0
          env:
            - name: NODE_NAME
              valueFrom:
                fieldRef: {fieldPath: spec.nodeName}
          ports:
            - {name: feed, containerPort: 8443, hostPort: 8443}
            - {name: admin, containerPort: 9793}
          # An upgrade of the ledger may take minutes.
          startupProbe:
            tcpSocket: {port: admin}
            periodSeconds: 5
            failureThreshold: 120
          # /healthz also fails for a full disk or a paused input, which a restart does not mend.
          livenessProbe:
            tcpSocket: {port: admin}
            periodSeconds: 30
          readinessProbe:
            httpGet: {path: /healthz, port: admin}
            timeoutSeconds: 5
          resources:
            requests: {cpu: 50m, memory: 64Mi}
            limits: {memory: 512Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: config, mountPath: /etc/cdnilog, readOnly: true}
            - {name: tls, mountPath: /etc/cdnilog-tls, readOnly: true}
            - {name: logs, mountPath: /var/log/pods, readOnly: true}
            - {name: state, mountPath: /var/lib/cdnilog}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - name: config
          configMap: {name: cdnilog-edge}
        - name: tls
          secret: {secretName: cdnilog-edge, defaultMode: 0400}
        - name: logs
          hostPath: {path: /var/log/pods, type: Directory}
        # It must outlive the pod. With a fresh one the edge would send its logs again.
        - name: state
          hostPath: {path: /var/lib/cdnilog/edge, type: DirectoryOrCreate}
        - name: tmp
          emptyDir: {}
