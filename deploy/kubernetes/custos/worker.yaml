apiVersion: apps/v1
kind: DaemonSet
metadata: { name: custos-worker }
spec:
  selector: { matchLabels: { app: custos-worker } }
  template:
    metadata:
      labels: { app: custos-worker }
      annotations: { prometheus.io/scrape: "true", prometheus.io/scheme: https, prometheus.io/port: "8090" }
    spec:
      serviceAccountName: custos-worker
      priorityClassName: system-node-critical
      nodeSelector: { kubernetes.io/os: linux }
      hostPID: true
      terminationGracePeriodSeconds: 120
      initContainers:
        # The node's folders that sidecars mount. A pod's folder in replicas/ gets its parent's group and mode.
        - name: folders
          image: custos-worker
          workingDir: /var/lib/custos
          command:
            - sh
            - -ec
            - |
              install -d -m 755 spool notices
              install -d -m 2770 replicas spool/capture spool/trigger spool/evidence
          securityContext:
            runAsUser: 0
            runAsGroup: 10001
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: { drop: [ALL] }
            seccompProfile: { type: RuntimeDefault }
          volumeMounts:
            - { name: data, mountPath: /var/lib/custos }
      containers:
        - name: worker
          image: custos-worker
          command: [custos, worker]
          env:
            - { name: NODE_NAME, valueFrom: { fieldRef: { fieldPath: spec.nodeName } } }
          envFrom:
            - secretRef: { name: custos-worker-s3 }
          ports:
            - { name: api, containerPort: 8090 }
          securityContext:
            runAsUser: 0
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL], add: [DAC_OVERRIDE, KILL, NET_ADMIN, SYS_ADMIN, SYS_PTRACE] }
            seccompProfile: { type: RuntimeDefault }
            appArmorProfile: { type: Unconfined }
          # No limits: a throttled worker lengthens a hold, and staged evidence is charged to it as page cache.
          resources:
            requests: { cpu: 250m, memory: 256Mi }
          readinessProbe:
            httpGet: { port: api, path: /readyz, scheme: HTTPS }
          startupProbe:
            httpGet: { port: api, path: /healthz, scheme: HTTPS }
            periodSeconds: 2
            failureThreshold: 300
          livenessProbe:
            httpGet: { port: api, path: /healthz, scheme: HTTPS }
            timeoutSeconds: 10
            failureThreshold: 6
          volumeMounts:
            - { name: config, mountPath: /etc/custos, readOnly: true }
            - { name: credentials, mountPath: /run/custos, readOnly: true }
            - { name: tls, mountPath: /run/custos-tls, readOnly: true }
            - { name: data, mountPath: /var/lib/custos }
            - { name: cgroups, mountPath: /sys/fs/cgroup }
            - { name: runc, mountPath: /run/containerd/runc, readOnly: true }
            - { name: layers, mountPath: /var/lib/containerd, readOnly: true }
            - { name: pod-logs, mountPath: /var/log/pods, readOnly: true }
      volumes:
        - { name: config, configMap: { name: custos-worker } }
        - { name: credentials, secret: { secretName: custos-worker, defaultMode: 0400 } }
        - { name: tls, secret: { secretName: custos-worker-tls, defaultMode: 0400 } }
        - { name: data, hostPath: { path: /var/lib/custos, type: DirectoryOrCreate } }
        - { name: cgroups, hostPath: { path: /sys/fs/cgroup, type: Directory } }
        - { name: runc, hostPath: { path: /run/containerd/runc, type: Directory } }
        - { name: layers, hostPath: { path: /var/lib/containerd, type: Directory } }
        - { name: pod-logs, hostPath: { path: /var/log/pods, type: Directory } }
---
# For detectors: an alert must reach the worker of its own node.
apiVersion: v1
kind: Service
metadata: { name: custos-signals }
spec:
  selector: { app: custos-worker }
  internalTrafficPolicy: Local
  ports: [{ name: api, port: 8090, targetPort: api }]
---
apiVersion: v1
kind: ServiceAccount
metadata: { name: custos-worker }
---
# To find the worker of the node that a review is about.
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata: { name: custos-peers }
rules:
  - { apiGroups: [""], resources: [pods], verbs: [list] }
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata: { name: custos-peers }
roleRef: { apiGroup: rbac.authorization.k8s.io, kind: Role, name: custos-peers }
subjects: [{ kind: ServiceAccount, name: custos-worker, namespace: custos }]
