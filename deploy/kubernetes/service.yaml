apiVersion: v1
kind: Service
metadata:
  name: kalmq
  labels:
    app.kubernetes.io/name: kalmq
spec:
  clusterIP: None
  # An unready pod is the one whose metrics are wanted most.
  publishNotReadyAddresses: true
  selector:
    app.kubernetes.io/name: kalmq
  ports:
    - {name: http, port: 9464, targetPort: http}
