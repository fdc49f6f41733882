apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - worker.yaml
  - console.yaml
  - network-policy.yaml
images:
  - name: hotkey # push the result of "make image", and name it here with newName
    newTag: latest
configMapGenerator:
  - name: hotkey
    literals:
      - HOTKEY_ETCD=http://etcd:2379
      - HOTKEY_LOG_JSON=true
