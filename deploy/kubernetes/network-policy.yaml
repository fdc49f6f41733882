# Label an app's pods hotkey/client=true, Prometheus's hotkey/monitoring=true,
# and the ingress controller's hotkey/console-user=true. They may be in any namespace.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: hotkey-worker
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/name: hotkey-worker}
  policyTypes: [Ingress]
  ingress:
    - ports: [{port: clients}]
      from:
        - namespaceSelector: {}
          podSelector:
            matchLabels: {hotkey/client: "true"}
        - podSelector: # to invalidate keys
            matchLabels: {app.kubernetes.io/name: hotkey-console}
    - ports: [{port: http}]
      from:
        - namespaceSelector: {}
          podSelector:
            matchLabels: {hotkey/monitoring: "true"}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: hotkey-console
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/name: hotkey-console}
  policyTypes: [Ingress]
  ingress:
    - ports: [{port: feed}]
      from:
        - podSelector:
            matchLabels: {app.kubernetes.io/name: hotkey-worker}
    - ports: [{port: http}]
      from:
        - namespaceSelector: {}
          podSelector:
            matchLabels: {hotkey/console-user: "true"}
