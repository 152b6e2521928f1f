# From the repository's root:
#   docker build -f docker/Dockerfile -t dolfinx-qvi .
#   docker run --rm --user "$(id -u)" -v "$PWD/results:/results" dolfinx-qvi
ARG BASE=debian:13.1-slim
FROM ${BASE}

RUN apt-get update \
    && apt-get install -y --no-install-recommends \
        ca-certificates gcc libosmesa6 make python3-dev python3-venv \
    && rm -rf /var/lib/apt/lists/*

WORKDIR /opt/dolfinx-qvi
COPY Makefile pyproject.toml README.md COPYING COPYING.LESSER ./
COPY dolfinx_qvi dolfinx_qvi
COPY scripts scripts
COPY demos demos

# A base that has DOLFINx keeps it, with its MPI and its own versions of NumPy and the rest.
# Wheels in docker/wheelhouse are used in place of the package index.
RUN --mount=type=bind,source=docker,target=/mnt \
    if ls /mnt/wheelhouse/*.whl >/dev/null 2>&1; then \
        export PIP_NO_INDEX=1 PIP_FIND_LINKS=/mnt/wheelhouse; \
    fi \
    && if ! python3 -c "import dolfinx" 2>/dev/null; then \
        export PIP_CONSTRAINT=/mnt/constraints.txt; \
    fi \
    && PIP_NO_CACHE_DIR=1 make .venv/has-plot \
    && useradd --create-home --non-unique --uid 1000 qvi \
    && install -d -o qvi /results

ENV PATH=/opt/dolfinx-qvi/.venv/bin:$PATH OUT=/results PLOT= PYVISTA_OFF_SCREEN=true
COPY --chmod=755 docker/entrypoint.sh /usr/local/bin/entrypoint
ENTRYPOINT ["/usr/local/bin/entrypoint"]
USER qvi
CMD ["make", "demo"]
