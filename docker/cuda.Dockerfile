# docker build -f docker/cuda.Dockerfile -t hetinc-cuda .
# The CUDA libraries come as wheels with JAX, so the host needs only its driver and the container toolkit.
FROM python:3.12-slim

COPY pyproject.toml README.md LICENSE /opt/hetinc/
COPY src /opt/hetinc/src
# For CUDA 13, add --build-arg EXTRA=cuda13.
ARG EXTRA=cuda
RUN pip install --no-cache-dir "/opt/hetinc[${EXTRA},dask]" \
    && useradd --create-home --uid 1000 hetinc \
    && install --directory --owner hetinc /data

# Caches go where any user can write, so that `docker run --user` works too.
ENV OPENBLAS_NUM_THREADS=1 XDG_CACHE_HOME=/tmp/cache MPLCONFIGDIR=/tmp/matplotlib
# With cuda alone, a missing GPU is an error. Given cuda,cpu, JAX would go on with the CPU and say nothing.
ENV JAX_PLATFORMS=cuda NVIDIA_VISIBLE_DEVICES=all NVIDIA_DRIVER_CAPABILITIES=compute,utility
USER hetinc
WORKDIR /data
ENTRYPOINT ["hetinc"]
CMD ["doctor"]
