# From the repository's root: docker build -f deploy/Dockerfile -t ecg-streamer .
FROM python:3.11-slim AS build
WORKDIR /src
COPY pyproject.toml README.md LICENSE ./
COPY streamer streamer
COPY device_sim device_sim
COPY ecg_gateway ecg_gateway
COPY models models
RUN python -m venv /opt/ecg-streamer && /opt/ecg-streamer/bin/pip install --no-cache-dir '.[apprise,s3]'

FROM python:3.11-slim
RUN useradd --uid 10001 --no-create-home streamer \
    && install -d -o streamer -m 700 /var/lib/ecg-streamer /var/cache/ecg-streamer
COPY --from=build /opt/ecg-streamer /opt/ecg-streamer
ENV PATH=/opt/ecg-streamer/bin:$PATH \
    NUMBA_CACHE_DIR=/var/cache/ecg-streamer \
    STREAMER_STATE=/var/lib/ecg-streamer \
    STREAMER_LOG_FORMAT=json
USER 10001
# On another model of processor, the first start compiles again.
RUN streamer compile
VOLUME ["/var/lib/ecg-streamer", "/var/cache/ecg-streamer"]
EXPOSE 1883 8080
HEALTHCHECK --interval=15s --start-period=120s \
    CMD ["python", "-c", "from urllib.request import urlopen; urlopen('http://127.0.0.1:8080/readyz')"]
ENTRYPOINT ["streamer"]
CMD ["serve"]
