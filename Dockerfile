# Two images: `custos` for the gateway, the console and every command, and `worker` for the worker and its guard.

FROM node:24-trixie-slim AS build
WORKDIR /src
COPY . .
# The test runner, the linter and the browser driver are most of the download, and build nothing.
RUN npm pkg delete devDependencies.tap devDependencies.@biomejs/biome devDependencies.playwright-core \
 && npm ci --ignore-scripts --no-audit --no-fund \
 && npm run prepare \
 && npm prune --omit=dev --ignore-scripts --no-audit --no-fund \
 && npm pack --ignore-scripts --silent \
 && mkdir -p /out/opt/custos /out/usr/local/bin \
 && tar -xzf custos-*.tgz -C /out/opt/custos --strip-components=1 \
 && mv node_modules /out/opt/custos/ \
 && ln -s /opt/custos/dist/bin/custos.js /out/usr/local/bin/custos \
 && install deploy/image/custos-ready /out/usr/local/bin/ \
 && chmod -R a+rX /out \
 && rm -rf /src/* /root/.npm

# It compiles Rego when a gateway starts or reloads.
FROM openpolicyagent/opa:1.4.2-static AS opa

# The CRIU of Debian 12 and 13 cannot dump on current kernels. That of Debian 14, forky, can.
FROM debian:forky-slim AS worker
RUN apt-get update -qq \
 && DEBIAN_FRONTEND=noninteractive apt-get install -qq -y --no-install-recommends criu nftables runc \
 && dpkg --compare-versions "$(dpkg-query -W -f '${Version}' criu)" ge 4.2 \
 && rm -rf /var/lib/apt/lists/* /var/cache/apt/*.bin /var/cache/apt/archives/*.deb
COPY --from=build /usr/local/bin/node /usr/local/bin/
COPY --from=build /out /
WORKDIR /etc/custos
CMD ["custos", "worker"]

FROM node:24-trixie-slim AS custos
COPY --from=opa /opa /usr/local/bin/
COPY --from=build /out /
WORKDIR /etc/custos
USER 10001:10001
ENTRYPOINT []
CMD ["custos", "gateway"]
