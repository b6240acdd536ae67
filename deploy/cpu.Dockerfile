# From the repository's root:
#   docker build -f deploy/cpu.Dockerfile -t distmark:cpu .
FROM python:3.11-slim-bookworm

# KubeRay's health probes call wget.
RUN apt-get update && apt-get install -y --no-install-recommends wget && rm -rf /var/lib/apt/lists/*

COPY pyproject.toml constraints.txt README.md LICENSE /src/
COPY distmark /src/distmark
RUN pip install --no-cache-dir -c /src/constraints.txt "/src[s3]"

# Without this file, a Ray head asks the cloud metadata addresses who hosts it.
RUN useradd --create-home --uid 1000 distmark && echo '{}' > /home/distmark/ray_bootstrap_config.yaml
ENV HOME=/home/distmark \
    RAY_USAGE_STATS_ENABLED=0 \
    RAY_USAGE_STATS_REPORT_URL=disabled:// \
    RAY_ENABLE_UV_RUN_RUNTIME_ENV=0
USER 1000
WORKDIR /home/distmark
CMD ["distmark", "--help"]
