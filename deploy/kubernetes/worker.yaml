# Clients find workers through etcd, by pod address, so there is no Service.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: hotkey-worker
spec:
  replicas: 3
  # Java clients take up to 30 s to find a new worker or leave an old one. A rollout waits that out at each step.
  minReadySeconds: 45
  strategy:
    rollingUpdate: {maxUnavailable: 0, maxSurge: 1}
  selector:
    matchLabels: {app.kubernetes.io/name: hotkey-worker}
  template:
    metadata:
      labels: {app.kubernetes.io/name: hotkey-worker}
      annotations: {prometheus.io/scrape: "true", prometheus.io/port: "9111"}
    spec:
      terminationGracePeriodSeconds: 45 # keep it 10 s above --drain-timeout, which is 35 s
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app.kubernetes.io/name: hotkey-worker}
      automountServiceAccountToken: false
      enableServiceLinks: false # they would add HOTKEY_* variables
      securityContext:
        runAsNonRoot: true
        fsGroup: 65532
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: worker
          image: hotkey
          args: [worker]
          envFrom:
            - configMapRef: {name: hotkey}
            - secretRef: {name: hotkey-worker, optional: true} # HOTKEY_ETCD_USER and HOTKEY_ETCD_PASSWORD
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          env:
            - name: HOTKEY_ADVERTISE
              valueFrom: {fieldRef: {fieldPath: status.podIP}}
            - {name: HOTKEY_MAX_MEMORY, value: 256MiB}
          resources: # memory is HOTKEY_MAX_MEMORY and 512Mi for the other limits; the loops follow the CPU limit
            requests: {cpu: "1", memory: 768Mi}
            limits: {cpu: "2", memory: 768Mi}
          ports:
            - {name: clients, containerPort: 11111}
            - {name: http, containerPort: 9111}
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            timeoutSeconds: 3
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            periodSeconds: 2
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: hotkey-worker
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app.kubernetes.io/name: hotkey-worker}
