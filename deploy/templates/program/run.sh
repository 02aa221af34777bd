#!/bin/sh
# Starts the program among links to its files, so that a relative path finds them.
# A file that the program has written in the working folder stays as it is.
RINGAVG_HOME=$(dirname "$(readlink -f "$0")")
find . -lname '/opt/ringavg-program*' -delete
cp -Rsn "$RINGAVG_HOME/files/." .
exec "$RINGAVG_HOME/venv/bin/python" -u "$RINGAVG_HOME/files/$(cat "$RINGAVG_HOME/entry")" "$@"
