#!/bin/sh
# zid-appid.sh start | stop: stands in for the rc script that zid-appid lacks.

program=/usr/local/sbin/zid-appid
rules=/usr/local/etc/zid-proxy/appid_rules.txt
socket=/var/run/zid-appid.sock
pidfile=/var/run/zid-appid.pid

# The pid file is not used for this, because it can be missing or name another process.
pids() {
  /usr/bin/pgrep -f "^$program( |\$)"
}

# Sends a signal, and waits up to five seconds for the program to exit.
end_with() {
  running=$(pids) || return 0
  kill -s "$1" $running
  for _ in $(seq 50); do
    pids >/dev/null || return 0
    sleep 0.1
  done
  return 1
}

case $1 in
  start)
    mkdir -p "${rules%/*}"
    [ -e "$rules" ] || : >"$rules"
    rm -f "$socket"
    exec /usr/sbin/daemon -f -p "$pidfile" "$program" -socket "$socket" -rules "$rules" -pid "$pidfile"
    ;;
  stop)
    end_with TERM || end_with KILL || exit 1
    rm -f "$pidfile" "$socket"
    ;;
  *)
    echo "usage: $0 start | stop" >&2
    exit 64
    ;;
esac
