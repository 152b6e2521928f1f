#!/bin/sh
# Each user's caches lie in that user's home folder. One whom the image does not know, as with
# "docker run --user", gets a private one.
if [ ! -O "${HOME:-/nowhere}" ] || [ ! -w "$HOME" ]; then
    HOME=$(mktemp -d) || exit
    export HOME
fi
exec "$@"
