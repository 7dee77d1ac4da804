#!/bin/sh
# Starts or stops two throwaway PostgreSQL servers on 127.0.0.1:5441 and :5442.
# They ask for no password. Stopping removes their data.
set -eu
dir=${TMPDIR:-/tmp}/ringshard-example-servers
for bin in /usr/lib/postgresql/*/bin; do PATH=$bin:$PATH; done # where Debian keeps the programs
command -v initdb >/dev/null || { echo "install PostgreSQL, and put initdb on PATH" >&2; exit 1; }
as=
[ "$(id -u)" != 0 ] || as="runuser -u postgres --" # the server refuses to run as root
cd /

case ${1:-} in
start)
	$as mkdir -m 700 "$dir"
	for port in 5441 5442; do
		$as initdb -D "$dir/$port" -U ringshard -A trust >/dev/null
		$as pg_ctl -D "$dir/$port" -l "$dir/$port.log" -o "-h 127.0.0.1 -p $port -k ''" -s start
		echo "postgres://ringshard@127.0.0.1:$port/postgres"
	done
	;;
stop)
	for port in 5441 5442; do
		$as pg_ctl -D "$dir/$port" -s stop || true
	done
	rm -r "$dir"
	;;
*)
	echo "usage: $0 start|stop" >&2
	exit 2
	;;
esac
