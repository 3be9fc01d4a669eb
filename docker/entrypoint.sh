#!/bin/sh
# Runs `jlsketch`, after copying the image's compiled kernels to the volume: Numba ignores a
# cache that it cannot write to.
set -eu

built=/opt/jlsketch/kernel-cache
cache=/data/kernel-cache

copy_kernels() {
  # The id goes last, so that an interrupted copy is made again.
  rm -rf "$cache" && mkdir "$cache" && cp -R "$built"/*/ "$cache" && cp "$built/build-id" "$cache"
}

if [ "${NUMBA_CACHE_DIR:-}" = "$cache" ] && ! cmp -s "$built/build-id" "$cache/build-id"; then
  # A full volume must not keep the server from answering reads.
  if ! copy_kernels; then
    echo "cannot write $cache as user $(id -u), so the kernels will be compiled again" >&2
    rm -rf "$cache" || true
  fi
fi

exec jlsketch "$@"
