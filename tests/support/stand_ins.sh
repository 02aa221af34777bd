# Lets one machine play every host of docs/hosts.md. Source it in private mount, network and
# process namespaces: it covers /etc, /opt and /var/lib, so that the installers really run and
# nothing stays.
[ $$ = 1 ] || { echo "this needs namespaces of its own" >&2; return 1; }
work=$PWD
real=$(command -v ringavg)
python=$(dirname "$real")/python
mkdir -p layers logs homes
mount -t tmpfs tmpfs layers
mkdir layers/upper layers/work
mount -t overlay overlay -o "lowerdir=/etc,upperdir=$work/layers/upper,workdir=$work/layers/work" /etc
mount -t tmpfs tmpfs /var/log
# The interpreter itself may live in /opt, so that is overlaid rather than emptied.
mkdir layers/opt layers/opt-work
mount -t overlay overlay -o "lowerdir=/opt,upperdir=$work/layers/opt,workdir=$work/layers/opt-work" /opt
mkdir layers/lib layers/lib-work
mount -t overlay overlay -o "lowerdir=/var/lib,upperdir=$work/layers/lib,workdir=$work/layers/lib-work" /var/lib
ip link set lo up
echo "127.0.0.1 hub.local" >> /etc/hosts
rm -rf /opt/ringavg /opt/ringavg-programs
mkdir -p /opt/ringavg/bin
ln -s "$real" /opt/ringavg/bin/ringavg
printf '#!/bin/sh\nfor last; do :; done\ntest -f "$last/pyproject.toml"\n' > /opt/ringavg/bin/pip
# As on 32-bit Raspberry Pi OS, numpy cannot be imported until OpenBLAS is installed.
cat > /opt/ringavg/bin/python <<END
#!/bin/sh
grep -qs libopenblas0 "$work/installed" && exec "$python" "\$@"
echo "ImportError: libopenblas.so.0: cannot open shared object file" >&2
exit 1
END
chmod +x /opt/ringavg/bin/pip /opt/ringavg/bin/python

apt-get() { echo "$@" >> "$work/installed"; }
# A program's virtual environment is real, and so is its pip. It borrows ringavg from the tests.
python3() {
  [ "$3" != /opt/ringavg ] || return 0
  "$python" -m venv --without-pip "$3"
  "$python" -c 'import site; print(f"import site; site.addsitedir({site.getsitepackages()[0]!r})")' \
    > "$(echo "$3"/lib/*/site-packages)/borrowed.pth"
  printf '#!/bin/sh\n/opt/ringavg/bin/pip "$@" || exec %s -m pip "$@" -q --no-index\n' \
    "$3/bin/python" > "$3/bin/pip"
  chmod +x "$3/bin/pip"
}
sudo() { "$@"; }
sh() { bash "$@"; }
journalctl() { cat "$work/logs/$2"; }

ssh() {
  [ "$1" != -t ] || shift
  mkdir -p "$work/homes/$1"
  local number=${1//[^0-9]/}
  (export host=${has_network:+host${number:-100}} && cd "$work/homes/$1" && shift && bash -c "$*")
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

# A service runs in the network namespace $host, if that is set. Each start is noted in `starts`.
systemctl() {
  local action=$1 name=${!#} pid
  name=${name%.service}
  pid=$(cat "$work/$name.pid" 2>/dev/null) && kill -0 "$pid" 2>/dev/null || pid=
  case $action in
    restart | disable) [ -z "$pid" ] || { kill "$pid"; tail --pid "$pid" -s 0.02 -f /dev/null; } ;;
    reload-or-restart) [ -z "$pid" ] || { kill -HUP "$pid"; return; } ;;
    start) [ -z "$pid" ] || return 0 ;;
    *) return 0 ;;
  esac
  if [ "$action" = disable ]; then
    [ $# = 3 ] || systemctl "${@:1:$#-1}"
    return
  fi
  local unit=/etc/systemd/system/$name.service
  setting() { cat "$unit" "$unit.d"/*.conf 2>/dev/null | sed -n "s/^$1=//p" | tail -1; }
  local as_user="setpriv --reuid $(setting User) --regid $(setting User) --clear-groups"
  echo "$name" >> "$work/starts"
  [ -z "$(setting StateDirectory)" ] || install -d -o "$(setting User)" "/var/lib/$(setting StateDirectory)"
  (
    cd "$(setting WorkingDirectory)"
    eval "$as_user $(setting ExecStartPre | grep . || echo true)"
    $as_user find -L . -maxdepth 1 -type f -exec cat {} + > /dev/null
  )
  # Only the broker runs as its user, since the tests' Python may be in root's home.
  [ "$name" = ringavg-broker ] || as_user=
  (
    cd "$(setting WorkingDirectory)"
    set -a
    [ -z "$(setting EnvironmentFile)" ] || . "$(setting EnvironmentFile)"
    eval "exec ${host:+ip netns exec $host} $as_user $(setting ExecStart)"
  ) >> "$work/logs/$name" 2>&1 &
  echo $! > "$work/$name.pid"
}

# Gives the hub the address 10.77.0.100, and agents 1 to $1 those from 10.77.0.1 on.
network() {
  has_network=1
  sed "s/^127.0.0.1 hub.local/10.77.0.100 hub.local/" /etc/hosts > layers/hosts
  mount --bind layers/hosts /etc/hosts
  mount -t tmpfs tmpfs /run
  ip link add lan up type bridge
  for number in 100 $(seq "$1"); do
    ip netns add "host$number"
    ip link add "to$number" up master lan type veth peer name eth0 netns "host$number"
    printf 'address add 10.77.0.%s/24 dev eth0\nlink set eth0 up\nlink set lo up\n' "$number" |
      ip -n "host$number" -batch -
  done
}

# Carries out the numbered steps that `deploy add`, `remove`, `renew` or `update` printed.
follow() {
  tee -a "$work/printed" | grep '^[0-9]*\. .*run: ' > "$work/steps"
  while read -r step <&3; do
    local number=$(sed -n 's/.*host of agent \([0-9]*\).*/\1/p' <<< "$step")
    local copied=$(sed -n 's/^[0-9]*\. Copy \(.*\) to the .*/\1/p' <<< "$step")
    local home=$(mktemp -dp "$work/homes")
    [ -z "$copied" ] || cp -r ${copied/ and / } "$home"
    (cd "$home" && host=${has_network:+host${number:-100}} bash -ec "${step#*run: }")
  done 3< "$work/steps"
}

export work python
export -f apt-get python3 sudo sh journalctl systemctl
