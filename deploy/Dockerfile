# From the repository's root: docker build -f deploy/Dockerfile -t streamci:1.2.0 .
FROM python:3.11-bookworm AS build
WORKDIR /source
COPY . .
RUN python -m venv --without-pip /opt/streamci \
    && pip --python /opt/streamci/bin/python install --no-cache-dir -c constraints.txt .

FROM python:3.11-slim-bookworm
COPY --from=build /opt/streamci /opt/streamci
RUN useradd --uid 10001 streamci && install -d -o streamci /data
USER 10001
WORKDIR /data
ENV PATH=/opt/streamci/bin:$PATH STREAMCI_HOST=0.0.0.0 STREAMCI_DATA_DIR=/data
EXPOSE 6066
ENTRYPOINT ["streamci"]
CMD ["worker"]
