# An example to copy into your own Deployment; kustomization.yaml leaves it out.
# It needs Kubernetes 1.29 or later, for native sidecars.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: shop
spec:
  replicas: 3
  selector:
    matchLabels: {app.kubernetes.io/name: shop}
  template:
    metadata:
      labels:
        app.kubernetes.io/name: shop
        hotkey/client: "true" # the workers' network policy lets it in
      annotations: {prometheus.io/scrape: "true", prometheus.io/port: "9112"}
    spec:
      terminationGracePeriodSeconds: 45 # your app's own time to stop, and then 10 s for --drain-timeout
      initContainers:
        - name: hotkey-proxy
          image: hotkey # push the result of "make image", and name it here
          # This makes it a sidecar, which starts before the app and stops after it.
          restartPolicy: Always
          args: [proxy]
          envFrom:
            - secretRef: {name: hotkey-proxy, optional: true} # HOTKEY_REDIS_PASSWORD, HOTKEY_TOKEN and etcd's login
          env:
            - {name: HOTKEY_APP, value: shop}
            - {name: HOTKEY_ETCD, value: "http://etcd:2379"}
            - {name: HOTKEY_REDIS, value: "redis://redis:6379"}
            - {name: HOTKEY_LISTEN, value: "127.0.0.1:6380"} # only this pod can connect
            # The probes come from the node. If its address is not a private one, set HOTKEY_ALLOW, with loopback in it.
            - {name: HOTKEY_HTTP, value: ":9112"}
            - {name: HOTKEY_MAX_MEMORY, value: 64MiB}
            - {name: HOTKEY_LOG_JSON, value: "true"}
          securityContext:
            runAsNonRoot: true
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
            seccompProfile: {type: RuntimeDefault}
          resources: # no CPU limit, as throttling the proxy would delay every command
            requests: {cpu: 250m, memory: 256Mi}
            limits: {memory: 256Mi} # enough for a full cache and 2,000 busy connections
          ports:
            - {name: hotkey-http, containerPort: 9112}
          startupProbe: # the app starts once this passes
            httpGet: {path: /readyz, port: hotkey-http}
            periodSeconds: 1
            failureThreshold: 30
          livenessProbe:
            httpGet: {path: /healthz, port: hotkey-http}
            timeoutSeconds: 3
          readinessProbe: # takes the pod out of service while the proxy restarts
            httpGet: {path: /readyz, port: hotkey-http}
            periodSeconds: 2
            timeoutSeconds: 3
      containers:
        - name: shop
          image: your-app
          env:
            - {name: REDIS_URL, value: "redis://127.0.0.1:6380"} # the only change to the app
