# One replica, since its log has one writer.
apiVersion: apps/v1
kind: StatefulSet
metadata: { name: custos-console }
spec:
  replicas: 1
  serviceName: custos-console
  selector: { matchLabels: { app: custos-console } }
  template:
    metadata:
      labels: { app: custos-console }
      annotations: { prometheus.io/scrape: "true", prometheus.io/scheme: https, prometheus.io/port: "8070" }
    spec:
      automountServiceAccountToken: false
      # A worker can read all that is on its node. The taint keeps workers and workloads away from the vault's key.
      nodeSelector: { custos/console: "true" }
      tolerations: [{ key: custos/console, operator: Exists, effect: NoSchedule }]
      terminationGracePeriodSeconds: 60
      securityContext: { fsGroup: 10002, fsGroupChangePolicy: OnRootMismatch }
      containers:
        - name: console
          image: custos
          command: [custos, console]
          envFrom:
            - secretRef: { name: custos-console-s3 }
          ports:
            - { name: api, containerPort: 8070 }
          securityContext:
            runAsNonRoot: true
            runAsUser: 10002
            runAsGroup: 10002
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: { drop: [ALL] }
            seccompProfile: { type: RuntimeDefault }
          resources:
            requests: { cpu: "1", memory: 512Mi }
          # No liveness probe: its start verifies its whole log, which takes as long as that is.
          readinessProbe:
            httpGet: { port: api, path: /readyz, scheme: HTTPS }
            timeoutSeconds: 10
          volumeMounts:
            - { name: config, mountPath: /etc/custos, readOnly: true }
            - { name: credentials, mountPath: /run/custos, readOnly: true }
            - { name: tls, mountPath: /run/custos-tls, readOnly: true }
            # It makes its keys here at its first start.
            - { name: data, mountPath: /var/lib/custos }
            - { name: tmp, mountPath: /tmp }
      volumes:
        - { name: config, configMap: { name: custos-console } }
        - { name: credentials, secret: { secretName: custos-console, defaultMode: 0440 } }
        - { name: tls, secret: { secretName: custos-console-tls, defaultMode: 0440 } }
        - { name: tmp, emptyDir: {} }
  volumeClaimTemplates:
    - metadata: { name: data }
      spec:
        accessModes: [ReadWriteOnce]
        resources: { requests: { storage: 100Gi } }
---
apiVersion: v1
kind: Service
metadata: { name: custos-console }
spec:
  selector: { app: custos-console }
  ports: [{ name: api, port: 8070, targetPort: api }]
