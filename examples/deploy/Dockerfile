# From the repository's root: docker build -f examples/deploy/Dockerfile -t thronged-example .
FROM node:24-slim AS pack
WORKDIR /thronged
COPY package.json package-lock.json tsconfig.json .build.js ./
COPY src src
RUN npm ci && npm pack

FROM node:24-slim
WORKDIR /app
COPY --from=pack /thronged/thronged-*.tgz thronged.tgz
RUN npm install ./thronged.tgz express@5
COPY examples/deploy/production.js .
# So that docker exec and kubectl exec find throngctl.
ENV PATH=/app/node_modules/.bin:$PATH
USER node
# Docker kills 10 s after SIGTERM.
ENV NODE_ENV=production PORT=8080 GRACE=8s
EXPOSE 8080 9000
# Node itself, with no shell or npm in between, so that it gets the signal.
CMD ["node", "production.js"]
