# The vendor's server. Untested: no container engine has built or run this file.
# From the repository's root: docker build -f deploy/Dockerfile -t leasehold .

# The full image has the compiler that the SQLite addon needs where it has no prebuilt binary.
FROM node:22-bookworm AS build
WORKDIR /opt/leasehold
COPY . .
RUN npm ci && npm prune --omit=dev --ignore-scripts

FROM node:22-bookworm-slim
WORKDIR /opt/leasehold
COPY --from=build /opt/leasehold/package.json ./
COPY --from=build /opt/leasehold/node_modules node_modules
COPY --from=build /opt/leasehold/dist dist
RUN ln -s /opt/leasehold/dist/cli/main.cjs /usr/local/bin/leasehold \
 && install -d -o node -g node -m 700 /data
USER node
VOLUME /data
EXPOSE 7400
HEALTHCHECK CMD ["node", "-e", "fetch('http://127.0.0.1:7400/healthz').then((reply) => process.exit(reply.ok ? 0 : 1))"]
ENTRYPOINT ["leasehold"]
CMD ["server", "start", "--data-dir", "/data", "--listen", "0.0.0.0:7400"]
