#!/bin/sh
# deploy.sh release.tar.gz: unpacks a release, switches the link to it, and reloads the app or starts it.
# Exits 0 only if the new release serves. However the reload ends, the link is left on the release that serves.
#
#   BASE     the folder that holds `releases` and `current` (/srv/app)
#   SERVICE  the unit to start if the app is down, whose WorkingDirectory is BASE/current (the last part of BASE)
#   KEEP     how many of the newest releases stay, failed ones included (5). The one that serves always stays.
#
# The app needs control() on its default socket. After Ctrl-C or a lost SSH connection, the script either has changed
# nothing, or waits for the reload and sets the link right. Only SIGKILL or a power cut can leave the link on a release
# that failed, until the next deploy.
# Without systemd, run it as root or as the app's user. A first deploy then sets the link and exits 3, since nothing
# serves yet. Start the app by its full path, as `node /srv/app/current/production.js`.
set -eu
umask 022
base=${BASE:-/srv/app}
keep=${KEEP:-5}

say() { echo "deploy: $1" >&2 || true; }
fail() { say "$1"; exit "${2:-1}"; }

[ $# -eq 1 ] && [ -f "$1" ] || fail 'give the path of a release, as in: deploy.sh release.tar.gz' 2
[ "$keep" -ge 1 ] 2>/dev/null || fail "KEEP must be a number of releases, but is '$keep'" 2
mkdir -p "$base/releases" "$base/.deploy"
base=$(cd "$base" && pwd)
service=${SERVICE:-${base##*/}}
[ -L "$base/current" ] || [ ! -e "$base/current" ] || fail "$base/current must be a symlink; move it into $base/releases"

# The lock is a symlink to the pid of the deploy that holds it, because not every system has flock.
lock=$base/.deploy/lock
holder=$(readlink "$lock") || holder=
if [ -n "$holder" ] && ! kill -0 "$holder" 2>/dev/null && [ ! -d "/proc/$holder" ] && mkdir "$lock-$holder"; then
  # That deploy was killed. The mkdir lets only one of several new deploys remove its lock.
  [ "$(readlink "$lock")" != "$holder" ] || rm "$lock"
  rmdir "$lock-$holder"
fi
ln -s $$ "$lock" || fail "another deploy is under way; if none is, remove $lock"
remove_on_exit=
trap 'rm -rf "$remove_on_exit" "$lock"' EXIT
trap 'fail "interrupted; nothing was changed"' HUP INT TERM

release=$(mktemp -d "$base/releases/$(date -u +%Y%m%d-%H%M%S)-XXXXXX")
remove_on_exit=$release
tar -xzof "$1" -C "$release" || fail "$1 could not be unpacked; nothing was changed"
chmod 755 "$release"
previous=$(cd "$base/current" 2>/dev/null && pwd -P) || previous=
PATH=$PATH${previous:+:$previous/node_modules/.bin}:$release/node_modules/.bin

# The master's pid stays empty if the app is down, for which throngctl exits 3.
pid=
if [ -n "$previous" ]; then
  status=$(cd "$base/current" && throngctl status --json 2>&1) || [ $? -eq 3 ] || fail "nothing was changed: $status"
  pid=$(echo "$status" | sed -n 's/^  "pid": \([0-9]*\),$/\1/p')
fi
# The service stays set only if it is this app's.
if [ -z "$pid" ] && [ "$(systemctl show -p WorkingDirectory --value "$service" 2>/dev/null)" != "$base/current" ]; then
  service=
  [ -z "$previous" ] || fail "$status
Nothing was changed. If the app is down, remove $base/current and deploy again." 3
fi

# One rename replaces the link, so it is never missing.
link_to() {
  [ ! "$base/current" -ef "$1" ] || return 0
  ln -sfn "$1" "$base/.deploy/current" && mv -f "$base/.deploy/current" "$base/"
}

# Waits until no reload is under way, and prints the release that the first ready worker runs.
# An exit code above 128 means that a signal, such as Ctrl-C, ended throngctl.
serving_release() {
  while status=$(throngctl status --json --pid "$pid" 2>/dev/null); [ $? -gt 128 ] ||
    echo "$status" | grep -q '^    "result": "running"'; do sleep 1; done
  folder=$(printf '%s\n' "$status" | sed -n '/"state": "ready"/,/"release"/s/.*"release": "\(.*\)",$/\1/p' | head -n 1)
  for each in "$base"/releases/*/; do
    case $folder/ in "$(cd "$each" && pwd -P)"/*) echo "${each%/}" ;; esac
  done
}

# The master goes on with a reload whatever happens to this script, so from here the script runs to its end.
trap '' HUP INT PIPE TERM
link_to "$release"
set +e
remove_on_exit=
serving=
if [ -n "$pid" ]; then
  (cd "$base/current" && exec throngctl reload --pid "$pid")
  code=$?
  [ $code -le 128 ] || say 'interrupted; waiting for the reload to end'
  serving=$(serving_release)
  [ $code -le 128 ] || [ "$serving" != "$release" ] || code=0
elif [ -n "$service" ]; then
  say "throngctl finds no cluster in $base/current, so $service is started anew"
  systemctl restart "$service"
  code=$?
  [ $code -eq 0 ] || [ -n "$previous" ] || systemctl stop "$service"
else
  fail "$base/current is now $release, but nothing serves it yet; start the app" 3
fi

if [ -z "$serving" ]; then
  if [ $code -eq 0 ]; then serving=$release; else serving=$previous; fi
fi
if [ -n "$serving" ]; then link_to "$serving"; else rm "$base/current"; fi

# Prunes the oldest releases that this script has unpacked. Workers that are draining may still need the last two.
printf '%s\n' "$base"/releases/[0-9]*-[0-9]*-?????? | sort -r | tail -n "+$((keep + 1))" | while read -r old; do
  [ "$old" -ef "$release" ] || [ "$old" -ef "$previous" ] || [ "$old" -ef "$serving" ] || rm -rf "$old"
done

[ $code -eq 0 ] && [ "$serving" = "$release" ] || fail "failed; $base/current is ${serving:-removed}"
say "$release serves"
