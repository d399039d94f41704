#!/bin/sh
# deploy.sh release.tar.gz: unpacks a release, switches the link to it, and reloads. If that fails, it switches back.
set -eu
base=${BASE:-/srv/app}

release=$(mktemp -d "$base/releases/$(date +%Y%m%d-%H%M%S)-XXXX")
chmod 755 "$release"
tar -xzf "$1" -C "$release"
previous=$(readlink "$base/current")

# A rename, so that the link is never missing.
switch_to() {
  ln -sfn "$1" "$base/next"
  mv -T "$base/next" "$base/current"
}

switch_to "$release"
if ! (cd "$base/current" && throngctl reload); then
  switch_to "$previous"
  exit 1
fi
