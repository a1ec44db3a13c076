# kubectl apply -k deploy/kuberay, with the KubeRay operator installed. See docs/cluster.md.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - raycluster.yaml
  - service.yaml
  - networkpolicy.yaml
configMapGenerator:
  - name: kalmq-cluster
    files: [kalmq.yaml]
    # Kustomize would not carry a generated name into the RayCluster.
    options: {disableNameSuffixHash: true}
images:
  - name: kalmq
    newName: registry.example.com/kalmq    # built with --build-arg EXTRAS=cluster,postgres
    newTag: 0.1.0
