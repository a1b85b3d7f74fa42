apiVersion: apps/v1
kind: Deployment
metadata: { name: shop }
spec:
  replicas: 2
  selector: { matchLabels: { app: shop } }
  strategy:
    rollingUpdate: { maxSurge: 0, maxUnavailable: 1 }
  template:
    metadata:
      labels: { app: shop }
      annotations: { prometheus.io/scrape: "true", prometheus.io/port: "8081" }
    spec:
      automountServiceAccountToken: false
      terminationGracePeriodSeconds: 60
      # A job names only the workload, so a node must run no more than one instance of it.
      affinity:
        podAntiAffinity:
          requiredDuringSchedulingIgnoredDuringExecution:
            - { topologyKey: kubernetes.io/hostname, labelSelector: { matchLabels: { app: shop } } }
      initContainers:
        - name: gateway
          image: custos
          restartPolicy: Always
          command: [custos, gateway]
          env:
            - { name: POD_NAME, valueFrom: { fieldRef: { fieldPath: metadata.name } } }
            - { name: NODE_NAME, valueFrom: { fieldRef: { fieldPath: spec.nodeName } } }
          ports:
            - { name: http, containerPort: 8080 }
            - { name: admin, containerPort: 8081 }
          securityContext:
            runAsNonRoot: true
            runAsUser: 10001
            runAsGroup: 10001
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: { drop: [ALL] }
            seccompProfile: { type: RuntimeDefault }
          resources:
            requests: { cpu: 250m, memory: 256Mi }
          startupProbe:
            httpGet: { port: admin, path: /healthz }
            periodSeconds: 1
            failureThreshold: 120
          readinessProbe:
            httpGet: { port: admin, path: /readyz }
          livenessProbe:
            httpGet: { port: admin, path: /healthz }
            timeoutSeconds: 10
            failureThreshold: 6
          volumeMounts:
            - { name: config, mountPath: /etc/custos, readOnly: true }
            - { name: credentials, mountPath: /run/custos, readOnly: true }
            # The log and its key are on the node, where they outlive the pod and the worker finds them.
            - { name: replicas, mountPath: /var/lib/custos, subPathExpr: $(POD_NAME) }
            # With these, captures and containment go on while NATS is down.
            - { name: spool, mountPath: /var/lib/custos/spool }
            - { name: notices, mountPath: /var/lib/custos/notices, readOnly: true }
            - { name: tmp, mountPath: /tmp }
      containers:
        # It must listen on loopback only, or the gateway can be passed by. So it has no probes of its own.
        - name: shop
          image: shop
          securityContext:
            runAsNonRoot: true
            runAsUser: 10005
            allowPrivilegeEscalation: false
            capabilities: { drop: [ALL] }
            seccompProfile: { type: RuntimeDefault }
      volumes:
        - { name: config, configMap: { name: custos-gateway } }
        - { name: credentials, secret: { secretName: custos-gateway } }
        # The pod waits until its node's worker has made these.
        - { name: replicas, hostPath: { path: /var/lib/custos/replicas, type: Directory } }
        - { name: spool, hostPath: { path: /var/lib/custos/spool, type: Directory } }
        - { name: notices, hostPath: { path: /var/lib/custos/notices, type: Directory } }
        - { name: tmp, emptyDir: {} }
---
apiVersion: v1
kind: Service
metadata: { name: shop }
spec:
  selector: { app: shop }
  ports: [{ name: http, port: 80, targetPort: 8080 }]
