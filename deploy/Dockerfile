FROM python:3.12-slim

ENV PIP_NO_CACHE_DIR=1 OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 NUMBA_NUM_THREADS=1
# The detector is compiled for any processor of this architecture, so that it serves on any host.
ENV NUMBA_CACHE_DIR=/opt/compiled NUMBA_CPU_NAME=generic

COPY pyproject.toml README.md LICENSE deploy/precompile /source/
COPY psnakes_dist /source/psnakes_dist
# hadolint ignore=DL3013
RUN pip install "/source[dashboard,s3]" \
    && /source/precompile \
    && useradd --create-home --uid 1000 psnakes \
    && install -d -o psnakes /data

USER 1000
WORKDIR /data
CMD ["psnakes", "--help"]
