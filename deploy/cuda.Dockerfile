# After the CPU image, so that all nodes have the same Python, Ray and distmark:
#   docker build -t distmark:cuda - < deploy/cuda.Dockerfile
# For CUDA 13, add --build-arg CUDA=13.
ARG BASE=distmark:cpu
FROM ${BASE}

# The ctk extra brings CUDA's libraries as wheels. The host supplies only the driver.
ARG CUDA=12
USER root
RUN pip install --no-cache-dir -c /src/constraints.txt "cupy-cuda${CUDA}x[ctk]"
ENV NVIDIA_DRIVER_CAPABILITIES=compute,utility
USER 1000
