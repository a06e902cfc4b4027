# torch's Linux wheel carries its own CUDA 13 libraries, so the host supplies only the driver.
FROM python:3.11.13-slim-bookworm

ENV PYTHONUNBUFFERED=1 PIP_NO_CACHE_DIR=1 PIP_DISABLE_PIP_VERSION_CHECK=1

# The proof, the grid solver and the filter compile C. Debian drops old versions, so no pin.
# hadolint ignore=DL3008
RUN apt-get update && apt-get install -y --no-install-recommends g++ && rm -rf /var/lib/apt/lists/*

# The dependencies have a layer of their own, which a change to the source leaves cached.
WORKDIR /source
COPY pyproject.toml constraints.txt ./
RUN python -c "import tomllib; p = tomllib.load(open('pyproject.toml', 'rb'))['project']; print(*p['dependencies'], *p['optional-dependencies']['models'], sep='\n')" > requirements.txt \
    && pip install --constraint constraints.txt --requirement requirements.txt

COPY README.md ./
COPY conf ./conf
COPY frtcbf ./frtcbf
RUN pip install --no-deps .

RUN useradd --uid 1000 --no-create-home trainer \
    && install -d -o trainer -m 1777 /app /app/lightning_logs
USER 1000
WORKDIR /app
# These make `docker run --user` work for an id that the image does not know.
ENV HOME=/app USER=trainer
VOLUME /app/lightning_logs

# In this form Python is process 1, and SIGTERM reaches it directly.
ENTRYPOINT ["python", "-m", "frtcbf.train"]
CMD ["system=double_integrator"]
