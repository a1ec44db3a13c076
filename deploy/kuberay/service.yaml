# The whole cluster's metrics, health and live page.
apiVersion: v1
kind: Service
metadata:
  name: kalmq
spec:
  selector: {ray.io/cluster: kalmq, ray.io/node-type: head}
  ports:
    - {name: http, port: 9464, targetPort: http}
