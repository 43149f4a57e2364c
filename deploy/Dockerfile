FROM python:3.12-slim

ENV PIP_NO_CACHE_DIR=1 OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 NUMBA_NUM_THREADS=1

COPY pyproject.toml README.md LICENSE /source/
COPY psnakes_dist /source/psnakes_dist
# hadolint ignore=DL3013
RUN pip install "/source[dashboard,s3]" \
    && useradd --create-home --uid 1000 psnakes \
    && install -d -o psnakes /data

USER 1000
WORKDIR /data
CMD ["psnakes", "--help"]
