FROM python:3.11-slim AS build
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
# For a volume, which holds an agent's state or the dashboard's history.
RUN install -d -o 10001 -g 10001 /var/lib/ringavg
# A number, so that Kubernetes can tell that it is not root.
USER 10001:10001
ENTRYPOINT ["ringavg"]
CMD ["--help"]
