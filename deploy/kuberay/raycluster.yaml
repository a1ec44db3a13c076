apiVersion: ray.io/v1
kind: RayCluster
metadata:
  name: kalmq
  annotations:
    # The commands below replace those that KubeRay would generate.
    ray.io/overwrite-container-cmd: "true"
spec:
  headGroupSpec:
    rayStartParams: {}
    template:
      metadata:
        annotations:
          prometheus.io/scrape: "true"
          prometheus.io/port: "9464"
      spec:
        automountServiceAccountToken: false
        enableServiceLinks: false
        securityContext: &pod-security
          runAsNonRoot: true
          runAsUser: 10001
          runAsGroup: 10001
          seccompProfile: {type: RuntimeDefault}
        containers:
          # Ray's head and the coordinator share a container, so that losing either restarts both.
          # The head offers no CPU, which keeps the actors on the workers.
          - name: head
            image: kalmq
            command: [bash, -c]
            args:
              - >-
                ray start --head --port=6379 --num-cpus=0 --object-store-memory=268435456
                --include-dashboard=false --disable-usage-stats
                && exec kalmq cluster /etc/kalmq/kalmq.yaml --address auto --shards 4 --reserve-cores
            envFrom:
              - secretRef: {name: kalmq}
            env: &environment
              - {name: RAY_USAGE_STATS_ENABLED, value: "0"}
              - {name: RAY_AUTH_MODE, value: token}
              - name: RAY_AUTH_TOKEN
                valueFrom:
                  secretKeyRef: {name: kalmq, key: RAY_AUTH_TOKEN}
              # Gives up a silent node after about 12 s. Ray's defaults take about a minute.
              - {name: RAY_health_check_period_ms, value: "1000"}
              - {name: RAY_health_check_timeout_ms, value: "2000"}
              - {name: RAY_health_check_failure_threshold, value: "4"}
            ports:
              - {name: gcs-server, containerPort: 6379}
              - {name: http, containerPort: 9464}
            # KubeRay's own probes need wget and Ray's dashboard.
            startupProbe:
              httpGet: {path: /healthz, port: http}
              periodSeconds: 5
              failureThreshold: 60
            livenessProbe:
              httpGet: {path: /healthz, port: http}
              periodSeconds: 10
              timeoutSeconds: 5
              failureThreshold: 6
            # Not /readyz: that waits for the workers, which wait for the head.
            readinessProbe:
              tcpSocket: {port: gcs-server}
            resources:
              requests: {cpu: 500m, memory: 2Gi}
              limits: {memory: 2Gi}
            securityContext: &container-security
              allowPrivilegeEscalation: false
              capabilities: {drop: [ALL]}
            volumeMounts:
              - {name: config, mountPath: /etc/kalmq, readOnly: true}
        volumes:
          - name: config
            configMap: {name: kalmq-cluster}
  workerGroupSpecs:
    # Four shards and two ingresses on nine cores, so that any two workers can carry them.
    - groupName: workers
      replicas: 3
      minReplicas: 3
      maxReplicas: 3
      rayStartParams: {}
      template:
        spec:
          automountServiceAccountToken: false
          enableServiceLinks: false
          securityContext: *pod-security
          topologySpreadConstraints:
            - maxSkew: 1
              topologyKey: kubernetes.io/hostname
              whenUnsatisfiable: ScheduleAnyway
              labelSelector:
                matchLabels: {ray.io/cluster: kalmq, ray.io/node-type: worker}
          containers:
            - name: worker
              image: kalmq
              command: [bash, -c]
              args:
                - >-
                  exec ray start --address="$RAY_ADDRESS" --num-cpus=3 --object-store-memory=268435456
                  --node-manager-port=6380 --block
              envFrom:
                - secretRef: {name: kalmq}
              env: *environment
              livenessProbe:
                tcpSocket: {port: 6380}
                initialDelaySeconds: 60
              readinessProbe:
                tcpSocket: {port: 6380}
              resources:
                requests: {cpu: "3", memory: 6Gi}
                limits: {memory: 6Gi}
              securityContext: *container-security
