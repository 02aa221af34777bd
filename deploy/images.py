"""What the containers of `compose` and `kubernetes` run.

A wheel does not hold the checkout's deploy/ folder, so its two files are repeated here. A test
keeps them equal.
"""

from .. import __version__

BROKER_IMAGE = "eclipse-mosquitto:2"
# Not under /mosquitto, which the image tries to chown as it starts.
BROKER_CONF_PATH = "/etc/ringavg/mosquitto.conf"
# Each agent takes an open file, and containerd 2 allows 1,024 unless the process asks for more.
# Kubernetes has no setting for that. Backticks, since both it and Compose would expand a $.
BROKER_COMMAND = ["sh", "-c", f"ulimit -n `ulimit -Hn`; exec mosquitto -c {BROKER_CONF_PATH}"]
# For direct links. Each container has an address of its own, so all use the same port.
LINK_PORT = 7400

_TUNING = """\
# Otherwise every round waits for a delayed acknowledgement.
set_tcp_nodelay true
log_type error
log_type warning
"""

MOSQUITTO_CONF = f"""\
# Anonymous and unencrypted: only for a network that nothing but the ring can reach.
listener 1883
allow_anonymous true
{_TUNING}"""

# In a cluster, a pod on any host can reach the broker unless network policies are enforced.
CLUSTER_PORT = 8883
CLUSTER_MOSQUITTO_CONF = f"""\
# Only a client with a certificate from the ring's own CA gets in.
listener {CLUSTER_PORT}
cafile /etc/ringavg-ca/ca.pem
certfile /etc/ringavg-tls/tls.crt
keyfile /etc/ringavg-tls/tls.key
require_certificate true
use_identity_as_username true
{_TUNING}"""

DOCKERFILE = r"""FROM python:3.11-slim AS build
ENV PIP_NO_CACHE_DIR=1 PIP_DISABLE_PIP_VERSION_CHECK=1 PIP_ROOT_USER_ACTION=ignore
WORKDIR /source
RUN python -m venv --without-pip /opt/ringavg

# The dependencies come first, so that a change to the code does not install them again.
COPY pyproject.toml constraints.txt ./
RUN python -c "import tomllib; project = tomllib.load(open('pyproject.toml', 'rb'))['project']; \
print(*project['dependencies'], sep='\n')" > /tmp/needs.txt \
 && install="pip --python /opt/ringavg/bin/python install -r /tmp/needs.txt" \
 && if ! $install -c constraints.txt; then \
      echo "WARNING: THE VERSIONS IN constraints.txt COULD NOT BE INSTALLED." >&2; \
      echo "WARNING: taking the newest that pyproject.toml allows instead." >&2; \
      $install; \
    fi
COPY . .
RUN pip wheel --no-deps --wheel-dir /tmp/wheel . \
 && pip --python /opt/ringavg/bin/python install --no-deps /tmp/wheel/*.whl

FROM python:3.11-slim
COPY --from=build /opt/ringavg /opt/ringavg
# A ring does no linear algebra, and needs no pool of threads in every container.
ENV PATH=/opt/ringavg/bin:$PATH OPENBLAS_NUM_THREADS=1
# For a volume, such as that of the dashboard's history.
RUN install -d -o 10001 -g 10001 /var/lib/ringavg
# A number, so that Kubernetes can tell that it is not root.
USER 10001:10001
ENTRYPOINT ["ringavg"]
CMD ["--help"]
"""


def own_image() -> str:
    return f"ringavg:{__version__}"
