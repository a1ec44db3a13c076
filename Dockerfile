# Any image with Python 3.11 or newer as `python3`, and its venv module, will do.
ARG BASE=docker.io/library/python:3.11-slim
FROM ${BASE} AS build

COPY pyproject.toml constraints.txt README.md /source/
COPY service /source/service
# For example: postgres, or cluster,postgres.
ARG EXTRAS=
RUN python3 -m venv /opt/kalmq \
    && /opt/kalmq/bin/pip install --no-cache-dir --no-compile --constraint /source/constraints.txt \
        "/source${EXTRAS:+[$EXTRAS]}"

FROM ${BASE}

# Kernels are compiled for a processor, so these are built for one that every host can stand in for.
ENV PATH=/opt/kalmq/bin:$PATH \
    KALMQ_CACHE=/var/cache/kalmq \
    KALMQ_CPU=generic

COPY --from=build /opt/kalmq /opt/kalmq
RUN useradd --uid 10001 --user-group --home-dir /var/lib/kalmq --shell /usr/sbin/nologin kalmq \
    && install -d -o kalmq -g kalmq /var/lib/kalmq /var/cache/kalmq \
    && python -m compileall -q -j 0 --invalidation-mode unchecked-hash /opt/kalmq/lib
# A login shell, such as KubeRay starts, sets PATH anew.
RUN mkdir -p /etc/profile.d && echo 'PATH=/opt/kalmq/bin:$PATH' > /etc/profile.d/kalmq.sh

USER 10001:10001
WORKDIR /var/lib/kalmq
# Compiles the kernels, and shows that the image works.
RUN kalmq check /opt/kalmq/lib/*/site-packages/kalmq/demo/rovers.yaml && kalmq demo --duration 2

VOLUME /var/lib/kalmq
EXPOSE 9464
HEALTHCHECK --interval=30s --timeout=5s --start-period=3m CMD ["python", "-c", \
    "import http.client as h; c = h.HTTPConnection('127.0.0.1', 9464); c.request('GET', '/healthz'); raise SystemExit(c.getresponse().status != 200)"]
ENTRYPOINT ["kalmq"]
CMD ["run", "/etc/kalmq/kalmq.yaml"]
