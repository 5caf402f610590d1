#!/bin/sh
# Makes what compose.yaml and kustomization.yaml need, in the folder `secrets` beside this script
# or in $SECRETS.
#   secrets.sh init [HOST...]   an authority, the broker's certificate for these names, passwords
#   secrets.sh add NAME         an account; a gateway's name is its device's id
# It needs openssl and mosquitto_passwd.
set -eu

fail() {
    echo "secrets.sh: $1" >&2
    exit 2
}

add() {
    printf '%s' "$1" | grep -Eqx '[A-Za-z0-9][A-Za-z0-9_-]{0,63}' ||
        fail "'$1' is not a device id without ':', which a password file cannot hold"
    [ ! -e "$1.password" ] || fail "the name $1 is taken"
    openssl rand -hex 16 >"$1.password"
    # Hashed from a file, so that the password is never on a command line.
    printf '%s:%s\n' "$1" "$(cat "$1.password")" >account
    chmod 600 account
    mosquitto_passwd -U account
    cat account >>passwords
    rm account
    nats_users >users.conf
}

# The same accounts and rights as Mosquitto has. Only the service may speak NATS.
nats_users() {
    echo 'authorization { users: ['
    cut -d: -f1 passwords | while read -r name; do
        case $name in
        streamer) send= read= ;;
        operator)
            send='"ecg.*.commands", "ecg.*.profile"'
            read='"ecg.*.results", "ecg.*.alerts", "ecg.*.hrv", "ecg.*.status", "ecg.*.errors", "ecg._service.*"'
            read="$read"', "ecg.*.late_results", "ecg.*.receipts"'
            ;;
        *)
            send="\"ecg.$name.frames\", \"ecg.$name.profile\", \"ecg.$name.events\""
            read="\"ecg.$name.errors\", \"ecg.$name.receipts\""
            ;;
        esac
        rights=", allowed_connection_types: [MQTT], permissions: {publish: [$send], subscribe: [$read]}"
        [ -n "$send" ] || rights=
        printf '{user: "%s", password: "%s"%s}\n' "$name" "$(cat "$name.password")" "$rights"
    done
    echo '] }'
}

nats_routes() {
    secret=$(openssl rand -hex 16)
    printf 'authorization {user: route, password: "%s"}\nroutes: [\n' "$secret"
    for number in 0 1 2; do
        echo "\"nats://route:$secret@nats-$number.nats-routes:6222\""
    done
    echo ']'
}

init() {
    [ ! -e ca.key ] || fail "$PWD already has its secrets"
    names=DNS:mosquitto,DNS:nats,DNS:*.nats-routes,DNS:localhost,IP:127.0.0.1
    for host in "$@"; do
        case $host in
        *:*) names=$names,IP:$host ;;
        *[!0-9.]*) names=$names,DNS:$host ;;
        *) names=$names,IP:$host ;;
        esac
    done
    new="openssl req -x509 -nodes -newkey ec -pkeyopt ec_paramgen_curve:P-256"
    $new -days 3650 -subj "/CN=ecg-streamer authority" -keyout ca.key -out ca.crt \
        -addext keyUsage=critical,keyCertSign
    $new -days 825 -subj /CN=mosquitto -keyout broker.key -out broker.crt -CA ca.crt -CAkey ca.key \
        -addext basicConstraints=CA:FALSE -addext "subjectAltName=$names"
    chmod 644 broker.key
    openssl rand -hex 32 >token
    openssl rand -hex 16 >grafana.password
    nats_routes >routes.conf
    add streamer
    add operator
}

PATH=$PATH:/usr/sbin
for program in openssl mosquitto_passwd; do
    command -v $program >/dev/null || fail "$program is not installed"
done
# The folder is private. Its files are not, because each container reads them as a user of its own.
umask 022
folder=${SECRETS:-$(dirname "$0")/secrets}
mkdir -p "$folder"
chmod 700 "$folder"
cd "$folder"
case ${1:-}/$# in
init/*) shift && init "$@" ;;
add/2) add "$2" && echo "The password is in $PWD/$2.password. Restart the broker." ;;
*) fail "give 'init [HOST...]' or 'add NAME'" ;;
esac
