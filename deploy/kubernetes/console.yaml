apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: hotkey-console
spec:
  replicas: 1 # it has one SQLite database
  serviceName: hotkey-console
  selector:
    matchLabels: {app.kubernetes.io/name: hotkey-console}
  template:
    metadata:
      labels: {app.kubernetes.io/name: hotkey-console}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false # they would add HOTKEY_* variables
      securityContext:
        runAsNonRoot: true
        fsGroup: 65532
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: console
          image: hotkey
          args: [console]
          envFrom:
            - configMapRef: {name: hotkey}
            - secretRef: {name: hotkey-console, optional: true} # HOTKEY_ETCD_USER and HOTKEY_ETCD_PASSWORD
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          env:
            - name: HOTKEY_ADVERTISE
              valueFrom: {fieldRef: {fieldPath: status.podIP}}
            - {name: HOTKEY_MAX_SIZE, value: 1GiB}
          resources:
            requests: {cpu: 200m, memory: 512Mi}
            limits: {memory: 512Mi}
          ports:
            - {name: feed, containerPort: 11112}
            - {name: http, containerPort: 8112}
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            timeoutSeconds: 3
          readinessProbe:
            httpGet: {path: /healthz, port: http}
          volumeMounts:
            - {name: data, mountPath: /data}
  volumeClaimTemplates:
    - metadata: {name: data}
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 2Gi}
---
apiVersion: v1
kind: Service
metadata:
  name: hotkey-console
spec:
  selector: {app.kubernetes.io/name: hotkey-console}
  ports:
    - {name: http, port: 8112, targetPort: http}
