# The instances keep nothing on disk. scaling.yaml sets their number.
apiVersion: apps/v1
kind: Deployment
metadata: {name: streamer}
spec:
  selector: {matchLabels: {app: ecg-streamer}}
  strategy: {rollingUpdate: {maxSurge: 1, maxUnavailable: 0}}
  minReadySeconds: 15 # for the partitions to settle between two steps
  template:
    metadata:
      labels: {app: ecg-streamer}
      annotations: {prometheus.io/scrape: "true", prometheus.io/port: "8080"}
    spec:
      terminationGracePeriodSeconds: 60 # to hand the partitions on
      automountServiceAccountToken: false
      enableServiceLinks: false # they would set STREAMER_ variables of their own
      securityContext: {runAsNonRoot: true, runAsUser: 10001, fsGroup: 10001}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector: {matchLabels: {app: ecg-streamer}}
      containers:
        - name: streamer
          image: ecg-streamer
          env:
            - {name: STREAMER_BROKER, value: "tls://nats:4222"}
            - {name: STREAMER_PUBLISH, value: "mqtts://nats:8883"}
            - {name: STREAMER_USERNAME, value: streamer}
            - {name: STREAMER_PASSWORD_FILE, value: /run/secrets/streamer/streamer.password}
            - {name: STREAMER_CA_FILE, value: /run/secrets/streamer/ca.crt}
            - {name: STREAMER_TOKEN_FILE, value: /run/secrets/streamer/token}
            - {name: STREAMER_HTTP, value: "0.0.0.0:8080"}
            - {name: STREAMER_STATE, value: /tmp/state} # only for the instance's id
            - {name: STREAMER_WORKERS, value: "2"}
          ports: [{name: http, containerPort: 8080}]
          startupProbe: {httpGet: {path: /healthz, port: http}, periodSeconds: 2, failureThreshold: 30}
          readinessProbe: {httpGet: {path: /readyz, port: http}, periodSeconds: 5}
          livenessProbe: {httpGet: {path: /healthz, port: http}, periodSeconds: 10, timeoutSeconds: 5}
          resources: {requests: {cpu: "2", memory: 2Gi}, limits: {memory: 3Gi}}
          securityContext: {allowPrivilegeEscalation: false, readOnlyRootFilesystem: true, capabilities: {drop: [ALL]}}
          volumeMounts:
            - {name: secrets, mountPath: /run/secrets/streamer, readOnly: true}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - {name: secrets, secret: {secretName: streamer}}
        - {name: tmp, emptyDir: {}}
---
apiVersion: v1
kind: Service
metadata: {name: streamer}
spec:
  selector: {app: ecg-streamer}
  ports: [{name: http, port: 8080}]
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata: {name: streamer}
spec:
  maxUnavailable: 1
  selector: {matchLabels: {app: ecg-streamer}}
