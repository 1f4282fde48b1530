# Both scalar builds from wheels, at the versions in constraints.txt. From the repository's root:
#     docker build -f docker/Dockerfile -t lmor-fenicsx .
ARG BASE=debian:13-slim
FROM ${BASE}

RUN apt-get update \
    && apt-get install -y --no-install-recommends \
        ca-certificates gcc libc6-dev python3 python3-dev python3-venv \
        libgl1 libglu1-mesa libgomp1 libxcursor1 libxext6 libxft2 libxinerama1 \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --create-home --uid 1000 lmor \
    && install -d -o lmor -g lmor /opt/lmor-fenicsx /home/lmor/work

COPY --chown=lmor:lmor . /opt/lmor-fenicsx
USER lmor
WORKDIR /home/lmor/work

# As this user, `run` cannot install a system package, and so fails if the list above lacks one.
RUN export PIP_NO_CACHE_DIR=1 \
    && LMOR_SCALAR=real /opt/lmor-fenicsx/run lmor info \
    && LMOR_SCALAR=complex /opt/lmor-fenicsx/run lmor info

ENTRYPOINT ["/opt/lmor-fenicsx/run"]
CMD ["demo"]
