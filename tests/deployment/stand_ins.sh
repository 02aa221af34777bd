# Lets one machine play every host of docs/hosts.md. Source it in private mount, network and
# process namespaces: it covers /etc and /opt, so that the installers really run and nothing stays.
[ $$ = 1 ] || { echo "this needs namespaces of its own" >&2; return 1; }
work=$PWD
real=$(command -v ringavg)
mkdir -p layers logs homes
mount -t tmpfs tmpfs layers
mkdir layers/upper layers/work
mount -t overlay overlay -o "lowerdir=/etc,upperdir=$work/layers/upper,workdir=$work/layers/work" /etc
mount -t tmpfs tmpfs /var/log
# The interpreter itself may live in /opt, so that is overlaid rather than emptied.
mkdir layers/opt layers/opt-work
mount -t overlay overlay -o "lowerdir=/opt,upperdir=$work/layers/opt,workdir=$work/layers/opt-work" /opt
ip link set lo up
echo "127.0.0.1 hub.local" >> /etc/hosts
rm -rf /opt/ringavg
mkdir -p /opt/ringavg/bin
ln -s "$real" /opt/ringavg/bin/ringavg
printf '#!/bin/sh\nfor last; do :; done\ntest -f "$last/pyproject.toml"\n' > /opt/ringavg/bin/pip
# As on 32-bit Raspberry Pi OS, numpy cannot be imported until OpenBLAS is installed.
cat > /opt/ringavg/bin/python <<END
#!/bin/sh
grep -qs libopenblas0 "$work/installed" && exec "$(dirname "$real")/python" "\$@"
echo "ImportError: libopenblas.so.0: cannot open shared object file" >&2
exit 1
END
chmod +x /opt/ringavg/bin/pip /opt/ringavg/bin/python

apt-get() { echo "$@" >> "$work/installed"; }
python3() { :; }
sudo() { "$@"; }
sh() { bash "$@"; }
journalctl() { cat "$work/logs/$2"; }

ssh() {
  [ "$1" != -t ] || shift
  mkdir -p "$work/homes/$1"
  (cd "$work/homes/$1" && shift && bash -c "$*")
}

scp() {
  local target=${!#}
  cp "${@:1:$#-1}" "$work/homes/${target/://}"
}

# Whether a line of a service's log matches, or does within a minute.
logged() {
  for _ in $(seq 1200); do
    grep -qs "$2" "$work/logs/$1" && return
    sleep 0.05
  done
  tail "$work"/logs/* >&2
  return 1
}

systemctl() {
  [ "$1" = restart ] || return 0
  local name=${2%.service}
  local unit=/etc/systemd/system/$name.service
  setting() { cat "$unit" "$unit.d"/*.conf 2>/dev/null | sed -n "s/^$1=//p" | tail -1; }
  local as_user="setpriv --reuid $(setting User) --regid $(setting User) --clear-groups"
  cd "$(setting WorkingDirectory)"
  $as_user cat ./* > /dev/null
  # Only the broker runs as its user, since the tests' Python may be in root's home.
  [ "$name" = ringavg-broker ] || as_user=
  (
    set -a
    [ -z "$(setting EnvironmentFile)" ] || . "$(setting EnvironmentFile)"
    eval "exec $as_user $(setting ExecStart)"
  ) >> "$work/logs/$name" 2>&1 &
}

export work
export -f apt-get python3 sudo sh journalctl systemctl
