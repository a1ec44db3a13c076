# kubectl apply -k deploy/kubernetes. See docs/deployment.md.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - service.yaml
  - statefulset.yaml
# The generated name changes with the file, so applying an edit restarts the pod.
configMapGenerator:
  - name: kalmq
    files: [kalmq.yaml]
images:
  - name: kalmq
    newName: registry.example.com/kalmq    # where you pushed the image
    newTag: 0.1.0
