# physmle on Debian's own FEniCSx, which exists for amd64 and arm64. BASE must be a Debian 13.
ARG BASE=debian:13-slim

FROM ${BASE} AS runtime
# FEniCSx compiles each form when it is first used, so the compiler stays.
RUN apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install --yes --no-install-recommends \
        gcc libc6-dev libopenblas0-pthread openmpi-bin \
        python3-dev python3-dolfinx python3-dolfinx-real python3-setuptools \
        python3-venv python3-charset-normalizer python3-h5py python3-lazy-loader python3-matplotlib \
        python3-cftime python3-meshio python3-netcdf4 python3-openpyxl python3-pandas python3-pint \
        python3-pyproj python3-scipy python3-threadpoolctl python3-tqdm python3-xarray \
        python3-cfgrib python3-pyogrio python3-rasterio python3-rioxarray python3-shapely \
    && rm -rf /var/lib/apt/lists/*
COPY pyproject.toml README.md LICENSE /opt/physmle/
COPY physmle /opt/physmle/physmle
COPY models /opt/physmle/models
COPY meshes /opt/physmle/meshes
COPY demos /opt/physmle/demos
COPY docker/entrypoint /opt/physmle/entrypoint
# Debian's threadpoolctl is older than pyproject.toml asks, but the newer one is needed only for PyPI's BLAS.
RUN python3 -m venv --system-site-packages /opt/venv \
    && /opt/venv/bin/pip install --no-index --no-deps --no-build-isolation /opt/physmle \
    && ln -s /usr/bin/mpirun /opt/venv/bin/mpirun \
    && rm -rf /opt/physmle/build /opt/physmle/*.egg-info \
    && useradd --uid 1000 --no-create-home --home-dir /tmp physmle \
    && install -d -o physmle /data
# Caches go under /tmp, so that any --user works.
ENV PATH=/opt/venv/bin:$PATH HOME=/tmp PROJ_DATA=/usr/share/proj
# A container may run as root, see fewer cores than it has ranks, and forbid one process to read another.
# Its /dev/shm has 64 MB, so the ranks share their memory through /tmp.
ENV OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1 \
    PRTE_MCA_rmaps_default_mapping_policy=:oversubscribe \
    OMPI_MCA_btl=^tcp OMPI_MCA_smsc=^cma OMPI_MCA_btl_sm_backing_directory=/tmp
USER 1000
WORKDIR /data
ENTRYPOINT ["sh", "/opt/physmle/entrypoint"]
CMD ["mpirun", "-n", "2", "python", "/opt/physmle/demos/wind.py"]

FROM runtime AS tests
USER root
RUN apt-get update \
    && apt-get install --yes --no-install-recommends \
        python3-emcee python3-geopandas python3-hypothesis python3-mypy \
        python3-pytest python3-pytest-timeout python3-pytest-xdist \
    && rm -rf /var/lib/apt/lists/*
COPY CITATION.cff CONTRIBUTING.md /opt/physmle/
COPY tests /opt/physmle/tests
COPY docs /opt/physmle/docs
COPY benchmarks /opt/physmle/benchmarks
USER 1000
CMD ["python", "-m", "pytest", "-q", "-n", "2", "--dist", "worksteal", "-p", "no:cacheprovider", "/opt/physmle/tests"]

# The last stage is the one that a plain build gives.
FROM runtime
