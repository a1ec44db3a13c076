apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: kalmq
  labels:
    app.kubernetes.io/name: kalmq
spec:
  # One only: a second replica would take the same MQTT client id, and the two would evict each other.
  replicas: 1
  # Lets a corrected configuration replace a pod that never became ready.
  podManagementPolicy: Parallel
  serviceName: kalmq
  selector:
    matchLabels:
      app.kubernetes.io/name: kalmq
  template:
    metadata:
      labels:
        app.kubernetes.io/name: kalmq
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "9464"
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      initContainers:
        # The root file system is read-only, and the cache of compiled models has to be writable.
        - name: copy-kernels
          image: kalmq
          command: [cp, -R, --preserve=timestamps, -t, /cache, /var/cache/kalmq]
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: cache, mountPath: /cache}
      containers:
        - name: kalmq
          image: kalmq
          args: [run, /etc/kalmq/kalmq.yaml]
          envFrom:
            - secretRef: {name: kalmq}
          ports:
            - {name: http, containerPort: 9464}
          # Allows five minutes for compiling the models and loading a large store.
          startupProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 5
            failureThreshold: 60
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 10
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            periodSeconds: 5
            timeoutSeconds: 5
          resources:
            requests: {cpu: 250m, memory: 512Mi}
            limits: {memory: 2Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: config, mountPath: /etc/kalmq, readOnly: true}
            - {name: store, mountPath: /var/lib/kalmq}
            - {name: cache, mountPath: /var/cache}
            - {name: scratch, mountPath: /tmp}
      volumes:
        - name: config
          configMap: {name: kalmq}
        - name: cache
          emptyDir: {}
        - name: scratch
          emptyDir: {}
  volumeClaimTemplates:
    - metadata:
        name: store
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 5Gi}
