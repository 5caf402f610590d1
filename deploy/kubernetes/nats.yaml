# Three servers on three nodes. They hold all the state.
apiVersion: apps/v1
kind: StatefulSet
metadata: {name: nats}
spec:
  replicas: 3
  serviceName: nats-routes
  podManagementPolicy: Parallel # none is ready until two are up
  selector: {matchLabels: {app: nats}}
  template:
    metadata: {labels: {app: nats}}
    spec:
      terminationGracePeriodSeconds: 60 # longer than lame_duck_duration in nats.conf
      automountServiceAccountToken: false
      securityContext: {runAsNonRoot: true, runAsUser: 10001, fsGroup: 10001}
      affinity:
        podAntiAffinity:
          requiredDuringSchedulingIgnoredDuringExecution:
            - {topologyKey: kubernetes.io/hostname, labelSelector: {matchLabels: {app: nats}}}
      containers:
        - name: nats
          image: nats:2.15.1
          args: [--config, /etc/nats/nats.conf]
          env:
            - {name: SERVER_NAME, valueFrom: {fieldRef: {fieldPath: metadata.name}}}
          ports:
            - {name: nats, containerPort: 4222}
            - {name: routes, containerPort: 6222}
            - {name: mqtts, containerPort: 8883}
            - {name: monitor, containerPort: 8222}
          # Lame-duck mode: the server gives up its leaderships, and then its clients one by one.
          # It is process 1, and ignores the SIGTERM that follows.
          lifecycle: {preStop: {exec: {command: [/nats-server, --signal, ldm=1]}}}
          startupProbe: {httpGet: {path: /healthz, port: monitor}, periodSeconds: 5, failureThreshold: 120}
          readinessProbe: {httpGet: {path: "/healthz?js-server-only=true", port: monitor}, periodSeconds: 5}
          livenessProbe: {httpGet: {path: "/healthz?js-enabled-only=true", port: monitor}, periodSeconds: 20}
          resources: {requests: {cpu: "1", memory: 2Gi}}
          securityContext: {allowPrivilegeEscalation: false, readOnlyRootFilesystem: true, capabilities: {drop: [ALL]}}
          volumeMounts:
            - {name: config, mountPath: /etc/nats}
            - {name: data, mountPath: /data}
      volumes:
        - name: config
          projected:
            sources:
              - configMap: {name: nats}
              - secret:
                  name: nats
                  items:
                    - {key: ca.crt, path: secrets/ca.crt}
                    - {key: broker.crt, path: secrets/broker.crt}
                    - {key: broker.key, path: secrets/broker.key}
                    - {key: users.conf, path: secrets/users.conf}
                    - {key: routes.conf, path: secrets/routes.conf}
  volumeClaimTemplates:
    - metadata: {name: data}
      spec: {accessModes: [ReadWriteOnce], resources: {requests: {storage: 50Gi}}}
---
apiVersion: v1
kind: Service
metadata: {name: nats-routes}
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector: {app: nats}
  ports: [{name: routes, port: 6222}]
---
apiVersion: v1
kind: Service
metadata: {name: nats}
spec:
  selector: {app: nats}
  ports: [{name: nats, port: 4222}, {name: mqtts, port: 8883}]
---
# For gateways and consumers.
apiVersion: v1
kind: Service
metadata: {name: mqtt}
spec:
  type: LoadBalancer
  selector: {app: nats}
  ports: [{name: mqtts, port: 8883}]
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata: {name: nats}
spec:
  maxUnavailable: 1
  selector: {matchLabels: {app: nats}}
