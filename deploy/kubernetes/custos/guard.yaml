# A pod of its own, so that a hold ends on time even if the worker's is killed.
apiVersion: apps/v1
kind: DaemonSet
metadata: { name: custos-guard }
spec:
  selector: { matchLabels: { app: custos-guard } }
  template:
    metadata:
      labels: { app: custos-guard }
    spec:
      automountServiceAccountToken: false
      priorityClassName: system-node-critical
      nodeSelector: { kubernetes.io/os: linux }
      hostPID: true
      # It ends once the open holds have, so this must be longer than any window.
      terminationGracePeriodSeconds: 60
      containers:
        - name: guard
          image: custos-worker
          command: [custos, guard]
          securityContext:
            runAsUser: 0
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: { drop: [ALL], add: [KILL, SYS_PTRACE] }
            seccompProfile: { type: RuntimeDefault }
            appArmorProfile: { type: Unconfined }
          resources:
            requests: { cpu: 50m, memory: 128Mi }
          readinessProbe:
            exec: { command: [grep, -q, guard.sock, /proc/net/unix] }
          volumeMounts:
            - { name: config, mountPath: /etc/custos, readOnly: true }
            - { name: run, mountPath: /var/lib/custos/run }
            - { name: cgroups, mountPath: /sys/fs/cgroup }
      volumes:
        - { name: config, configMap: { name: custos-guard } }
        - { name: run, hostPath: { path: /var/lib/custos/run, type: DirectoryOrCreate } }
        - { name: cgroups, hostPath: { path: /sys/fs/cgroup, type: Directory } }
