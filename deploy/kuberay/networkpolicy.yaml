# Whoever gets past Ray's token can run code on its nodes, so only the cluster's own pods reach its ports.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: kalmq
spec:
  podSelector:
    matchLabels: {ray.io/cluster: kalmq}
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels: {ray.io/cluster: kalmq}
    - ports:
        - {port: 9464}
