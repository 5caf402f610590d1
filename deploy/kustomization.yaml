# Run ./secrets.sh init first, and name your image below. Then: kubectl apply -k .
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - kubernetes/nats.yaml
  - kubernetes/streamer.yaml
  - kubernetes/scaling.yaml # needs KEDA and Prometheus; without them, leave it out
images:
  - {name: ecg-streamer, newName: ecg-streamer, newTag: 0.1.0}
configMapGenerator:
  - {name: nats, files: [nats/nats.conf]}
secretGenerator:
  - name: nats
    files: [secrets/ca.crt, secrets/broker.crt, secrets/broker.key, secrets/users.conf, secrets/routes.conf]
    options: {disableNameSuffixHash: true} # a new account needs a reload, not a restart
  - name: streamer
    files: [secrets/ca.crt, secrets/streamer.password, secrets/token]
